package sqltext_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/leasecache/leasecache/relay/internal/mapping"
	"github.com/leasecache/leasecache/relay/internal/sqltext"
)

var statements = map[string]struct {
	kind   sqltext.Kind
	tables string
}{
	"":                                   {sqltext.Other, "[]"},
	"ROLLBACK":                           {sqltext.End, "[]"},
	"ROLLBACK TO `s`":                    {sqltext.Other, "[]"},
	"-- truncate a\n# b\nGRANT x":        {sqltext.Other, "[]"},
	"DROP TEMPORARY TABLE a":             {sqltext.Other, "[]"},
	"DROP /*!40005 TEMPORARY */ TABLE a": {sqltext.Other, "[]"},
	"CREATE TRIGGER x AFTER INSERT ON a FOR EACH ROW DELETE FROM b": {sqltext.Other, "[]"},
	"ANALYZE TABLE a":                                                  {sqltext.Other, "[]"},
	"analyze format=json delete from a":                                {sqltext.Write, "[]"},
	"SELECT `db`.`f`(1)":                                               {sqltext.Write, "[]"},
	"/*!50000 truncate*/ a":                                            {sqltext.Replace, "[db.a]"},
	`TRUNCATE TABLE "x"."a""b"`:                                        {sqltext.Replace, `[x.a"b]`},
	"TRUNCATE `table`":                                                 {sqltext.Replace, "[db.table]"},
	"TRUNCATE 2fa_é$":                                                  {sqltext.Replace, "[db.2fa_é$]"},
	"DROP TABLE IF EXISTS `a`,x.b /* c */":                             {sqltext.Replace, "[db.a x.b]"},
	"RENAME TABLE a WAIT 1 TO b, c TO x.d":                             {sqltext.Replace, "[db.a db.b db.c x.d]"},
	"ALTER TABLE a ADD b int, RENAME AS c":                             {sqltext.Replace, "[db.a db.c]"},
	"ALTER IGNORE TABLE a ADD UNIQUE (b)":                              {sqltext.Replace, "[db.a]"},
	"ALTER TABLE a IMPORT TABLESPACE":                                  {sqltext.Replace, "[db.a]"},
	"ALTER TABLE a CONVERT TABLE b TO PARTITION p VALUES IN (1)":       {sqltext.Replace, "[db.a db.b]"},
	"CREATE TABLE IF NOT EXISTS a SELECT 1":                            {sqltext.Replace, "[db.a]"},
	"ALTER TABLE a CONVERT TO CHARACTER SET utf8mb4":                   {sqltext.Define, "[db.a]"},
	"ALTER TABLE a RENAME COLUMN b TO c, DROP `partition`":             {sqltext.Define, "[db.a]"},
	`ALTER TABLE a COMMENT 'it\'s ''DROP PARTITION', ADD PARTITION ()`: {sqltext.Define, "[db.a]"},
	"DROP SCHEMA IF EXISTS x":                                          {sqltext.DropSchema, "[]"},
}

func TestParse(t *testing.T) {
	for query, want := range statements {
		got := sqltext.Parse(query, "db")
		assert.Equal(t, want.kind, got.Kind, query)
		assert.Equal(t, want.tables, fmt.Sprint(got.Tables), query)
	}
	assert.Equal(t, "x", sqltext.Parse("DROP DATABASE `x`", "db").Schema)
	assert.Equal(t, "x'6a',x'',1", sqltext.Parse("XA COMMIT X'6A',X'',1", "").XID)
}

func TestForeignKeys(t *testing.T) {
	create := "CREATE TABLE `c` (`n` int COMMENT 'FOREIGN KEY (x)',\n" +
		"CONSTRAINT `f` FOREIGN KEY (`a`, `b`) REFERENCES `x`.`p` (`c`, `d`) ON DELETE NO ACTION ON UPDATE CASCADE,\n" +
		"CONSTRAINT `g` FOREIGN KEY (`n`) REFERENCES `c` (`n`) ON DELETE SET NULL)"
	assert.Equal(t, []sqltext.ForeignKey{
		{Columns: []string{"a", "b"}, Parent: mapping.Name{Schema: "x", Table: "p"}, ParentColumns: []string{"c", "d"}, OnUpdate: sqltext.Cascade},
		{Columns: []string{"n"}, Parent: mapping.Name{Schema: "db", Table: "c"}, ParentColumns: []string{"n"}, OnDelete: sqltext.Reset},
	}, sqltext.ForeignKeys(create, "db"))
}

// Applications put comments in front of their statements.
func FuzzLeadingCommentChangesNothing(f *testing.F) {
	for query := range statements {
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, query string) {
		assert.Equal(t, sqltext.Parse(query, "db"), sqltext.Parse("/* c */ "+query, "db"))
		assert.Equal(t, sqltext.ForeignKeys(query, "db"), sqltext.ForeignKeys("/* c */ "+query, "db"))
	})
}
