package mysqlcdc

import (
	"bytes"
	"context"
	"fmt"
	"reflect"
	"slices"

	"github.com/go-mysql-org/go-mysql/replication"

	"github.com/leasecache/leasecache/relay/internal/mapping"
)

// binding finds what matters in the rows of one table. It is made from the
// binlog's own description, which is that of the time of the change, however
// the table has been altered since.
type binding struct {
	name        mapping.Name
	description []byte // the event that it was made from
	names       []string

	table         *mapping.Table // nil if only its cascades matter
	columns       []boundColumn
	problem       string // explains a row that lacks a value
	before, after []mapping.Value

	cascades []cascade
}

// describe handles the event that precedes a table's rows in every statement.
func (d *decoder) describe(e *replication.TableMapEvent, raw []byte) {
	name := d.db.foldName(mapping.Name{Schema: string(e.Schema), Table: string(e.Table)})
	d.txn.own = name.Table == checkpointTable
	// The header and checksum differ each time; the id changes if the table does.
	description := raw[replication.EventHeaderSize : len(raw)-replication.BinlogChecksumLength]
	b := d.bindings[name]
	if b == nil || !bytes.Equal(b.description, description) {
		if b = d.bind(name, e); b != nil {
			b.description, d.bindings[name] = description, b
		}
	}
	d.mapped[e.TableID] = b
}

// bind returns nil for a table of no interest.
func (d *decoder) bind(name mapping.Name, e *replication.TableMapEvent) *binding {
	i := slices.IndexFunc(d.tables, func(t *mapping.Table) bool { return t.Name == name })
	if i < 0 && d.catalog.cascades[name] == nil {
		return nil
	}
	b := &binding{name: name, cascades: d.catalog.cascades[name]}
	readable := !slices.ContainsFunc(e.ColumnType, isCompressed)
	if readable {
		b.names = e.ColumnNameString()
	}
	if i < 0 {
		return b
	}
	t := d.tables[i]
	b.table, b.columns = t, make([]boundColumn, len(t.Columns))
	b.before, b.after = make([]mapping.Value, len(t.Columns)), make([]mapping.Value, len(t.Columns))
	b.problem = "a key column was not logged, as when a session's binlog_row_image is not FULL, or does not fit its format"
	for i, column := range t.Columns {
		var err error
		switch at := indexFold(b.names, column); {
		case !readable:
			b.problem = "a row has a COMPRESSED column"
		case b.names == nil:
			b.problem = "a row was logged without column names, while binlog_row_metadata was not FULL"
		case at < 0:
			b.problem = fmt.Sprintf("the table had no column %s when a row changed", column)
		default:
			if b.columns[i], err = d.bindColumn(e, at, t, i); err != nil {
				b.problem = err.Error()
			}
		}
	}
	return b
}

// image is a row before or after a change.
type image struct {
	values  []any
	skipped []int // the columns that were not logged
}

func (d *decoder) rows(ctx context.Context, p *parser, e *replication.RowsEvent) error {
	b := d.mapped[e.TableID]
	if b == nil || d.replaying() {
		return nil
	}
	kind := e.Type()
	if kind == replication.EnumRowsEventTypeUnknown {
		kind = replication.EnumRowsEventTypeUpdate // with partial JSON values
	}
	var images []image
	if b.names != nil && p.decodeRows(e) {
		images = make([]image, len(e.Rows))
		for i := range images {
			images[i] = image{e.Rows[i], e.SkippedColumns[i]}
		}
	}
	if err := d.cascade(b, kind, images); err != nil || b.table == nil {
		return err
	}
	complete := images != nil
	for len(images) > 0 {
		var before, after []mapping.Value
		var err error
		if kind != replication.EnumRowsEventTypeInsert {
			if before, err = b.values(ctx, b.before, images[0]); err != nil {
				return err
			}
			images = images[1:]
		}
		if kind != replication.EnumRowsEventTypeDelete {
			if after, err = b.values(ctx, b.after, images[0]); err != nil {
				return err
			}
			images = images[1:]
		}
		complete = b.table.Change(&d.tags, before, after) && complete
	}
	if complete {
		return nil
	}
	return d.gap(b.problem, b.table)
}

func (b *binding) values(ctx context.Context, row []mapping.Value, from image) ([]mapping.Value, error) {
	clear(row)
	for i, c := range b.columns {
		if c.print == nil || slices.Contains(from.skipped, c.index) {
			continue
		}
		if from.values[c.index] == nil {
			row[i].State = mapping.Null
			continue
		}
		var err error
		if row[i], err = c.print(ctx, from.values[c.index]); err != nil {
			return nil, err
		}
	}
	return row, nil
}

// cascade answers changes that the storage engine makes through foreign keys,
// which never reach the binlog. images is nil if the rows could not be read.
func (d *decoder) cascade(b *binding, kind replication.EnumRowsEventType, images []image) error {
	var children []*mapping.Table
	for _, c := range b.cascades {
		follows := kind == replication.EnumRowsEventTypeDelete && c.onDelete ||
			kind == replication.EnumRowsEventTypeUpdate &&
				slices.ContainsFunc(c.columns, func(column string) bool { return mayChange(indexFold(b.names, column), images) })
		if follows && !slices.Contains(children, c.child) {
			children = append(children, c.child)
		}
	}
	if children == nil {
		return nil
	}
	return d.gap("a foreign key cascaded from "+b.name.String(), children...)
}

// mayChange reports whether any update among images may have changed a column.
func mayChange(column int, images []image) bool {
	if column < 0 || images == nil {
		return true
	}
	for pair := range slices.Chunk(images, 2) {
		before, after := pair[0], pair[1]
		if !slices.Contains(after.skipped, column) &&
			(slices.Contains(before.skipped, column) || !reflect.DeepEqual(before.values[column], after.values[column])) {
			return true
		}
	}
	return false
}
