package pgcdc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/leasecache/leasecache/relay/internal/capture"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

// Changes are published under the partition's own name: through the root, the
// truncation of one partition would not be published at all.
const publicationOptions = "(publish = 'insert, update, delete, truncate', publish_via_partition_root = false)"

type publication struct {
	complete bool   // it has publicationOptions
	comment  string // see record
	entries  []uint32
	names    []string // of the entries, quoted for SQL
}

// publication returns nil if there is none.
func (d *database) publication(ctx context.Context) (*publication, error) {
	var p publication
	err := d.conn.QueryRow(ctx, `
		SELECT pubinsert AND pubupdate AND pubdelete AND pubtruncate AND NOT pubviaroot AND NOT puballtables,
		       coalesce(obj_description(p.oid, 'pg_publication'), ''),
		       ARRAY(SELECT prrelid FROM pg_publication_rel WHERE prpubid = p.oid ORDER BY prrelid),
		       ARRAY(SELECT prrelid::regclass::text FROM pg_publication_rel WHERE prpubid = p.oid ORDER BY prrelid)
		FROM pg_publication p WHERE pubname = $1`, d.name).Scan(&p.complete, &p.comment, &p.entries, &p.names)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("reading the publication: %w", err)
	}
	return &p, nil
}

// preparePublication loads the record and makes the publication match the
// mappings. It returns the slot, or nil if a new one is needed.
func (s *session) preparePublication(ctx context.Context) (*slot, error) {
	slot, err := s.db.slot(ctx)
	if err != nil {
		return nil, err
	}
	pub, err := s.db.publication(ctx)
	if err != nil {
		return nil, err
	}
	if pub != nil && pub.comment != "" {
		stored, err := parseRecord(s.db.ident(), pub.comment)
		if err != nil {
			return nil, err
		}
		s.record = *stored
	} else if slot != nil {
		s.record.Revision = "slot at " + slot.confirmed.String()
	}
	if cause := lostPosition(slot, pub); cause != "" {
		if err := s.startOver(ctx, cause, slot, pub); err != nil {
			return nil, err
		}
		slot = nil
		if pub, err = s.db.publication(ctx); err != nil {
			return nil, err
		}
	}
	trees, err := s.readTrees(ctx)
	if err != nil {
		return nil, err
	}
	_, err = s.publish(ctx, pub, trees)
	return slot, err
}

// lostPosition returns the reason if the stream cannot resume where it stopped.
func lostPosition(slot *slot, pub *publication) string {
	ours := pub != nil && pub.comment != ""
	switch {
	case slot != nil && slot.lost:
		return "the server removed WAL that the replication slot needed (see max_slot_wal_keep_size)"
	case slot != nil && pub == nil:
		return "the publication was dropped"
	case ours && slot == nil:
		return "the replication slot is gone, as it is after a failover, restore or upgrade"
	case ours && !pub.complete:
		return "the publication was altered to leave some changes out"
	}
	return ""
}

// startOver records a lost position, and then drops the slot. The tables are
// tagged only once a new slot exists, so no change falls between the two.
func (s *session) startOver(ctx context.Context, cause string, slot *slot, pub *publication) error {
	gap := capture.Gap{Tables: s.tables, Cause: cause, Place: s.record.Revision, Old: !s.engine.HasStreamed()}
	if err := s.engine.Check(gap); err != nil {
		return err
	}
	s.record.Lost = cause
	statement := "ALTER PUBLICATION " + s.db.ident() + " SET " + publicationOptions
	if pub == nil {
		statement = "CREATE PUBLICATION " + s.db.ident() + " WITH " + publicationOptions
	}
	if err := s.db.alter(ctx, statement+"; "+s.record.statement(s.db.ident())); err != nil || slot == nil {
		return err
	}
	return s.db.dropSlot(ctx)
}

// trees has the members of each mapped table.
type trees map[*mapping.Table][]member

func (s *session) readTrees(ctx context.Context) (trees, error) {
	all := trees{}
	for _, t := range s.tables {
		members, err := s.db.members(ctx, t.Name)
		if err != nil {
			return nil, err
		}
		all[t] = members
	}
	return all, nil
}

// publish creates pub if it is nil, and makes it list exactly the mapped tables.
func (s *session) publish(ctx context.Context, pub *publication, trees trees) (changed bool, err error) {
	var wanted []uint32
	var add, drop []string
	for _, t := range s.tables {
		for _, m := range trees[t] {
			if m.Implied || slices.Contains(wanted, m.OID) {
				continue
			}
			wanted = append(wanted, m.OID)
			if m.Filtered {
				drop = append(drop, "ONLY "+m.Name)
			}
			if m.Filtered || m.Entry == 0 {
				if err := checkIdentity(trees[t], nil); err != nil {
					return false, err
				}
				add = append(add, "ONLY "+m.Name)
			}
		}
	}
	if pub == nil {
		return true, s.db.alter(ctx, fmt.Sprintf("CREATE PUBLICATION %s FOR TABLE %s WITH %s",
			s.db.ident(), strings.Join(add, ", "), publicationOptions))
	}
	for i, oid := range pub.entries {
		if !slices.Contains(wanted, oid) {
			drop = append(drop, "ONLY "+pub.names[i])
		}
	}
	if pub.comment == "" && (drop != nil || !pub.complete) {
		return false, capture.SetupErrorf("publication %[1]s exists with other tables or options, and may belong to another tool. "+
			"Give the relay another name, or run: DROP PUBLICATION %[1]s;", s.db.ident())
	}
	var statements []string
	if drop != nil {
		statements = append(statements, "ALTER PUBLICATION "+s.db.ident()+" DROP TABLE "+strings.Join(drop, ", "))
	}
	if add != nil {
		statements = append(statements, "ALTER PUBLICATION "+s.db.ident()+" ADD TABLE "+strings.Join(add, ", "))
	}
	if statements == nil {
		return false, nil
	}
	return true, s.db.alter(ctx, strings.Join(statements, "; "))
}
