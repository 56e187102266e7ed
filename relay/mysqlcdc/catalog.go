package mysqlcdc

import (
	"context"
	"log/slog"
	"slices"
	"strings"

	"github.com/leasecache/leasecache/relay/internal/capture"
	"github.com/leasecache/leasecache/relay/internal/mapping"
	"github.com/leasecache/leasecache/relay/internal/sqltext"
)

// catalog has what the binlog does not say about tables: their foreign keys,
// and which of their binary columns are of MariaDB's UUID type.
type catalog struct {
	// columns is empty for a mapped table that does not exist.
	columns map[*mapping.Table][]column
	// cascades has, for each table, the mapped tables that follow its changes.
	cascades map[mapping.Name][]cascade
	// It was read while the end of the binlog moved from from to to.
	from, to position
}

type column struct {
	name, dataType string
	// virtual columns may be missing from the binlog; a compressed one makes
	// the whole row unreadable.
	virtual, compressed bool
}

// cascade says that rows of a mapped table change, unlogged, when a row of some
// other table is deleted or has one of columns updated.
type cascade struct {
	child    *mapping.Table
	onDelete bool
	columns  []string
}

func (d *database) readCatalog(ctx context.Context, tables []*mapping.Table) (c *catalog, err error) {
	c = &catalog{columns: map[*mapping.Table][]column{}, cascades: map[mapping.Name][]cascade{}}
	if c.from, err = d.logEnd(ctx); err != nil {
		return nil, err
	}
	for _, t := range tables {
		if err := c.trace(ctx, d, t.Name, cascade{child: t, onDelete: true}, true); err != nil {
			return nil, err
		}
		rows, err := d.query(ctx, `
			SELECT COLUMN_NAME, DATA_TYPE, EXTRA, COLUMN_TYPE FROM information_schema.COLUMNS JOIN information_schema.TABLES t
			USING (TABLE_SCHEMA, TABLE_NAME) WHERE COLUMNS.TABLE_SCHEMA = ? AND COLUMNS.TABLE_NAME = ?
			AND t.TABLE_SCHEMA = ? AND t.TABLE_NAME = ? AND t.TABLE_TYPE <> 'VIEW' ORDER BY ORDINAL_POSITION`,
			t.Name.Schema, t.Name.Table, t.Name.Schema, t.Name.Table)
		if err != nil {
			return nil, d.denied(err, "reading the columns of "+t.Name.String(), "SELECT ON "+quoteName(t.Name))
		}
		for _, row := range rows {
			c.columns[t] = append(c.columns[t],
				column{row[0], row[1], strings.Contains(row[2], "VIRTUAL"), strings.Contains(row[3], " COMPRESSED*/")})
		}
	}
	c.to, err = d.logEnd(ctx)
	return c, err
}

// trace follows the foreign keys of table upward. Changes to table matter as
// through says, or with anyUpdate whichever columns they touch.
func (c *catalog) trace(ctx context.Context, d *database, table mapping.Name, through cascade, anyUpdate bool) error {
	rows, err := d.query(ctx, "SHOW CREATE TABLE "+quoteName(table))
	if hasCode(err, codeNoTable, codeNoDatabase) {
		return nil
	} else if err != nil {
		return d.denied(err, "reading the foreign keys of "+table.String(), "SELECT ON "+quoteName(table))
	}
	for _, key := range sqltext.ForeignKeys(rows[0][1], table.Schema) {
		touched := anyUpdate || slices.ContainsFunc(key.Columns, func(name string) bool { return indexFold(through.columns, name) >= 0 })
		up := cascade{
			child:    through.child,
			onDelete: key.OnDelete == sqltext.Cascade && through.onDelete || key.OnDelete == sqltext.Reset && touched,
		}
		if key.OnUpdate != sqltext.NoAction && touched {
			up.columns = key.ParentColumns
		}
		parent := d.foldName(key.Parent)
		if !up.onDelete && up.columns == nil || slices.ContainsFunc(c.cascades[parent], up.equal) {
			continue
		}
		c.cascades[parent] = append(c.cascades[parent], up)
		if err := c.trace(ctx, d, parent, up, false); err != nil {
			return err
		}
	}
	return nil
}

func (c cascade) equal(other cascade) bool {
	return c.child == other.child && c.onDelete == other.onDelete && slices.Equal(c.columns, other.columns)
}

// indexFold finds a column. Column names are never case-sensitive.
func indexFold(names []string, name string) int {
	return slices.IndexFunc(names, func(n string) bool { return strings.EqualFold(n, name) })
}

func (c *catalog) column(t *mapping.Table, name string) (column, bool) {
	for _, col := range c.columns[t] {
		if strings.EqualFold(col.name, name) {
			return col, true
		}
	}
	return column{}, false
}

// check reports the first reason why the binlog cannot serve the mappings.
func (c *catalog) check(tables []*mapping.Table, log *slog.Logger) error {
	for _, t := range tables {
		if err := c.checkColumns(t); err != nil {
			return err
		}
	}
	for parent, cascades := range c.cascades {
		for _, up := range cascades {
			if up.child.Covered() {
				continue
			}
			if up.onDelete {
				return capture.SetupErrorf("deleting from %[1]s changes rows of %[2]s through a foreign key, and the binlog leaves such "+
					"rows out. Give %[2]s a table group, or make the key ON DELETE RESTRICT (see SHOW CREATE TABLE %[3]s;) and "+
					"change the rows explicitly", parent, up.child.Name, quoteName(up.child.Name))
			}
			log.Warn("updating these columns cascades to a table with no table group, and would stop the relay",
				"parent", parent.String(), "columns", up.columns, "table", up.child.Name.String())
		}
	}
	return nil
}

var (
	binaryTypes  = []string{"binary", "varbinary", "tinyblob", "blob", "mediumblob", "longblob"}
	printedTypes = []string{
		"tinyint", "smallint", "mediumint", "int", "bigint", "decimal", "year", "date", "uuid", "enum",
		"char", "varchar", "tinytext", "text", "mediumtext", "longtext",
	}
)

func (c *catalog) checkColumns(t *mapping.Table) error {
	var names []string
	for _, col := range c.columns[t] {
		if col.compressed {
			return capture.SetupErrorf("column %s of %s is COMPRESSED, and the relay cannot decode rows that have one. "+
				"Redefine it without: ALTER TABLE %s MODIFY %s %s;", col.name, t.Name, quoteName(t.Name), quote(col.name), col.dataType)
		}
		names = append(names, col.name)
	}
	if names == nil {
		return capture.SetupErrorf("table %s does not exist, or is a view. To list the tables, run: SHOW FULL TABLES FROM %s;",
			t.Name, quote(t.Name.Schema))
	}
	for i, name := range t.Columns {
		col, exists := c.column(t, name)
		binary := slices.Contains(binaryTypes, col.dataType)
		switch {
		case !exists:
			return capture.SetupErrorf("%s has no column %s; its columns are %s", t.Name, name, strings.Join(names, ", "))
		case col.virtual:
			return capture.SetupErrorf("column %s of %s is virtual, so the binlog may leave it out; make it STORED, "+
				"or map the columns that it is made from", name, t.Name)
		case !binary && !slices.Contains(printedTypes, col.dataType):
			return capture.SetupErrorf("column %s of %s has type %s, which has no single printed form; map another column, or a group",
				name, t.Name, col.dataType)
		}
		if err := t.CheckFormat(i, binary); err != nil {
			return capture.SetupErrorf("%w", err)
		}
	}
	return nil
}

// follows reports whether changes cascade to t from a table that matches.
func (c *catalog) follows(t *mapping.Table, matches func(mapping.Name) bool) bool {
	for parent, cascades := range c.cascades {
		if matches(parent) && slices.ContainsFunc(cascades, func(up cascade) bool { return up.child == t }) {
			return true
		}
	}
	return false
}
