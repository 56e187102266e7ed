package webhook

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/leasecache/leasecache/relay"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

// debezium turns change events into tags.
type debezium struct {
	tables       []*mapping.Table
	primaryKeyed map[*mapping.Table]bool
	log          *slog.Logger
}

func newDebezium(mappings []relay.Mapping, primaryKeyed []string, log *slog.Logger) (*debezium, error) {
	tables, err := mapping.Compile(mappings, nil)
	if err != nil {
		return nil, err
	}
	d := &debezium{tables, map[*mapping.Table]bool{}, log}
	for _, listed := range primaryKeyed {
		name, err := mapping.ParseName(listed)
		i := slices.IndexFunc(tables, func(t *mapping.Table) bool { return t.Name == name })
		if err != nil || i < 0 {
			return nil, fmt.Errorf("%w: PrimaryKeyed lists %q, but no mapping spells a table that way", relay.ErrSetup, listed)
		}
		d.primaryKeyed[tables[i]] = true
	}
	return d, nil
}

func (d *debezium) enabled() bool { return len(d.tables) > 0 }

// event is the envelope of a row change.
type event struct {
	op     string
	source struct{ Connector, DB, Schema, Table string }
	before object
	after  object
	schema *schema // nil if the converter leaves schemas out
}

func (d *debezium) add(req *request, fields object) error {
	e, err := parseEvent(fields)
	switch {
	case err != nil:
		return err
	case !d.enabled() && e == nil:
		return errShape
	case !d.enabled():
		return errors.New("this is a Debezium event, and the handler has no mappings")
	case e == nil:
		return nil
	}
	schema := cmp.Or(e.source.Schema, e.source.DB) // MySQL has only databases
	for _, t := range d.tables {
		if t.Name.Table != e.source.Table || t.Name.Schema != "" && t.Name.Schema != schema {
			continue
		}
		cause := d.change(&req.tags, t, e)
		if cause == nil {
			continue
		}
		t.Cover(&req.tags)
		if t.Covered() {
			d.log.Warn("cannot tell which rows changed; tagging the whole table", "table", t.Name.String(), "cause", cause)
		} else {
			req.gap = fmt.Errorf("cannot tell which keys of %s changed, and its mapping has no TableGroup to tag instead: %w", t.Name, cause)
		}
	}
	return nil
}

// parseEvent returns nil for a message that changes no row.
func parseEvent(fields object) (*event, error) {
	e := &event{}
	if payload := fields["payload"]; payload != nil && fields["op"] == nil {
		described := fields["schema"]
		fields = nil
		if decode(payload, &fields) != nil || decode(described, &e.schema) != nil {
			return nil, errShape
		}
	}
	if fields["op"] == nil {
		tombstone := fields == nil
		heartbeat := len(fields) == 1 && fields["ts_ms"] != nil
		boundary := fields["status"] != nil && fields["data_collections"] != nil
		schemaChange := fields["source"] != nil && (fields["ddl"] != nil || fields["tableChanges"] != nil)
		if tombstone || heartbeat || boundary || schemaChange {
			return nil, nil
		}
		return nil, errShape
	}
	if errors.Join(decode(fields["op"], &e.op), decode(fields["source"], &e.source),
		decode(fields["before"], &e.before), decode(fields["after"], &e.after)) != nil {
		return nil, errShape
	}
	if e.op == "m" { // a logical decoding message
		return nil, nil
	}
	if e.source.Table == "" {
		return nil, errors.New("the event has no source.table")
	}
	return e, nil
}

// decode leaves into alone if the field is absent.
func decode[T any](field json.RawMessage, into *T) error {
	if field == nil {
		return nil
	}
	return json.Unmarshal(field, into)
}

// change adds the tags of e, and returns the reason if they may not be all.
func (d *debezium) change(tags *mapping.Tags, t *mapping.Table, e *event) error {
	var before, after []mapping.Value
	var errBefore, errAfter error
	switch e.op {
	case "c", "r":
		after, errAfter = row(t, e.after, e.schema.field("after"))
	case "u":
		after, errAfter = row(t, e.after, e.schema.field("after"))
		if e.before != nil {
			before, errBefore = row(t, e.before, e.schema.field("before"))
		} else if !d.primaryKeyed[t] && len(t.Columns) > 0 {
			errBefore = errors.New("the update has no old row; give the table REPLICA IDENTITY FULL, " +
				"or list it in PrimaryKeyed if its templates use only the primary key")
		}
	case "d":
		before, errBefore = row(t, e.before, e.schema.field("before"))
		// Without REPLICA IDENTITY FULL the other columns are filled with blanks,
		// which look like real values. Where that is possible, play safe. A table
		// with no group is protected by the refusal of its updates.
		if e.source.Connector == "postgresql" && !d.primaryKeyed[t] && t.Covered() && slices.ContainsFunc(before, blank) {
			errBefore = errors.New("the old row of a delete may hold only the primary key")
		}
	case "t":
		return errors.New("it was truncated")
	default:
		return fmt.Errorf("unknown operation %.20q", e.op)
	}
	complete := t.Change(tags, before, after)
	if err := cmp.Or(errBefore, errAfter); err != nil || complete {
		return err
	}
	return fmt.Errorf("the event has no usable value for one of the columns %q", t.Columns)
}

func blank(v mapping.Value) bool { return v.Text == "" || v.Text == "0" }
