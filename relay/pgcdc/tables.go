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

// member is a mapped table, or one of its partitions or inheritance children.
type member struct {
	OID    uint32
	Name   string // quoted for SQL
	Kind   string // pg_class.relkind
	Logged bool
	// Implied is true for a partition, which is published with its parent.
	Implied bool
	// Attached is the transaction that made it a child, or "" for the root.
	Attached string
	// Entry is the OID of its row in pg_publication_rel, or 0.
	Entry uint32
	// Filtered is true if that row has a row filter or a column list.
	Filtered bool
	// Identity holds the columns logged for an old row.
	Identity []string
}

const (
	kindTable       = "r"
	kindPartitioned = "p"
)

// members returns nothing if the table does not exist. The root comes first.
func (d *database) members(ctx context.Context, table mapping.Name) ([]member, error) {
	rows, _ := d.conn.Query(ctx, `
		WITH RECURSIVE tree AS (
		  SELECT c.oid, '' AS attached FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
		  WHERE n.nspname = $1 AND c.relname = $2
		  UNION
		  SELECT i.inhrelid, i.xmin::text FROM pg_inherits i JOIN tree ON i.inhparent = tree.oid)
		SELECT DISTINCT ON (attached <> '', c.oid)
		       c.oid, format('%s.%I', c.relnamespace::regnamespace, c.relname), c.relkind::text, c.relpersistence = 'p',
		       c.relispartition AND attached <> '', attached, coalesce(e.oid, 0),
		       coalesce(to_jsonb(e) ->> 'prqual', to_jsonb(e) ->> 'prattrs') IS NOT NULL,
		       ARRAY(SELECT a.attname::text FROM pg_attribute a
		             WHERE a.attrelid = c.oid AND a.attnum > 0 AND (c.relreplident = 'f' OR EXISTS (
		               SELECT FROM pg_index x
		               WHERE x.indrelid = c.oid AND x.indimmediate AND a.attnum = ANY (x.indkey[0:x.indnkeyatts - 1])
		                 AND CASE c.relreplident WHEN 'd' THEN x.indisprimary WHEN 'i' THEN x.indisreplident END)))
		FROM tree JOIN pg_class c USING (oid)
		LEFT JOIN pg_publication_rel e ON e.prrelid = c.oid AND e.prpubid = (SELECT oid FROM pg_publication WHERE pubname = $3)
		ORDER BY attached <> '', c.oid, attached`, table.Schema, table.Table, d.name)
	members, err := pgx.CollectRows(rows, pgx.RowToStructByPos[member])
	if err != nil {
		return nil, fmt.Errorf("reading the catalog for %s: %w", table, err)
	}
	for _, m := range members {
		if m.Kind != kindTable && m.Kind != kindPartitioned {
			return nil, capture.SetupErrorf("%s is not an ordinary table, so its changes are not in the log; map the tables that hold its rows", m.Name)
		}
		if !m.Logged {
			return nil, capture.SetupErrorf("%[1]s is unlogged, so its changes are not in the log. Run: ALTER TABLE %[1]s SET LOGGED;", m.Name)
		}
	}
	return members, nil
}

// checkTables resolves the mappings and checks them against the catalog.
// Later changes to the tables are judged row by row, as they arrive.
func (s *session) checkTables(ctx context.Context) error {
	tables, err := mapping.Compile(s.engine.Config.Mappings, func(name mapping.Name) (mapping.Name, error) {
		return s.db.resolve(ctx, name)
	})
	if err != nil {
		return err
	}
	for _, t := range tables {
		members, err := s.db.members(ctx, t.Name)
		if err != nil {
			return err
		}
		if err := s.db.checkColumns(ctx, t); err != nil {
			return err
		}
		if err := checkIdentity(members, t.Columns); err != nil {
			return err
		}
	}
	s.tables = tables
	return nil
}

// resolve finds a table through the search path.
func (d *database) resolve(ctx context.Context, name mapping.Name) (mapping.Name, error) {
	err := d.conn.QueryRow(ctx, `
		SELECT n.nspname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
		WHERE c.relname = $2 AND (n.nspname = $1 OR $1 = '' AND pg_table_is_visible(c.oid))`,
		name.Schema, name.Table).Scan(&name.Schema)
	if errors.Is(err, pgx.ErrNoRows) {
		return name, capture.SetupErrorf("table %s does not exist. Names are case-sensitive; to list them, run: "+
			"SELECT schemaname, tablename FROM pg_tables;", name)
	}
	return name, err
}

func (d *database) checkColumns(ctx context.Context, t *mapping.Table) error {
	type column struct {
		Name      string
		Type      uint32
		Generated bool
	}
	rows, _ := d.conn.Query(ctx, `
		SELECT attname::text, atttypid, attgenerated <> '' FROM pg_attribute
		JOIN pg_class c ON c.oid = attrelid JOIN pg_namespace n ON n.oid = c.relnamespace
		WHERE n.nspname = $1 AND c.relname = $2 AND attnum > 0 AND NOT attisdropped ORDER BY attnum`, t.Name.Schema, t.Name.Table)
	columns, err := pgx.CollectRows(rows, pgx.RowToStructByPos[column])
	if err != nil {
		return fmt.Errorf("reading the columns of %s: %w", t.Name, err)
	}
	var names []string
	for _, c := range columns {
		names = append(names, c.Name)
	}
	for i, name := range t.Columns {
		at := slices.Index(names, name)
		if at < 0 {
			return capture.SetupErrorf("%s has no column %s; its columns are %s", t.Name, name, strings.Join(names, ", "))
		}
		if columns[at].Generated {
			return capture.SetupErrorf("column %s of %s is generated, and such columns are not in the log; map the columns that it is made from", name, t.Name)
		}
		typ, err := d.columnType(ctx, columns[at].Type)
		if err != nil {
			return err
		}
		if err := typ.check(t, i); err != nil {
			return capture.SetupErrorf("%w", err)
		}
	}
	return nil
}

// checkIdentity requires that every member logs columns for an old row. It
// requires some identity even for no columns: PostgreSQL refuses the
// application's updates and deletes on a published table that has none.
func checkIdentity(members []member, columns []string) error {
	var problem string
	var fixes []string
	for _, m := range members {
		outside := slices.IndexFunc(columns, func(c string) bool { return !slices.Contains(m.Identity, c) })
		switch {
		case m.Kind != kindTable:
			continue
		case outside >= 0:
			problem = fmt.Sprintf("column %s of %s is outside the replica identity, so its old value is not in the log", columns[outside], m.Name)
		case len(m.Identity) == 0:
			problem = m.Name + " has no replica identity, so publishing it would make its updates fail"
		default:
			continue
		}
		fixes = append(fixes, "ALTER TABLE "+m.Name+" REPLICA IDENTITY FULL;")
	}
	if fixes == nil {
		return nil
	}
	return capture.SetupErrorf("%s. Run: %s", problem, strings.Join(fixes, " "))
}

// broughtRows reports whether a new partition holds rows from before it was
// attached, which are not in the stream. A partition created in the attaching
// transaction can have them only from earlier commands of that transaction.
func (d *database) broughtRows(ctx context.Context, m member) (brought bool, err error) {
	err = d.conn.QueryRow(ctx, `
		SELECT EXISTS (
		  SELECT FROM `+m.Name+` t, pg_inherits i, pg_attribute created
		  WHERE i.inhrelid = $1 AND created.attrelid = $1 AND created.attnum = -1
		    AND CASE WHEN t.xmin = i.xmin THEN t.cmin::text::bigint < i.cmin::text::bigint
		             ELSE created.xmin <> i.xmin AND age(t.xmin) NOT BETWEEN 0 AND age(i.xmin) END)`,
		pgx.QueryExecModeDescribeExec, m.OID).Scan(&brought)
	if hasCode(err, codeNoPrivilege) {
		return true, nil
	}
	return brought, err
}
