package outbox_test

import (
	"database/sql"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay"
	"github.com/leasecache/leasecache/relay/outbox"
)

func TestNewNamesWhatIsWrong(t *testing.T) {
	db, cache := new(sql.DB), new(spy)
	refuses := func(want string, db *sql.DB, d outbox.Dialect, cache relay.Tagger, cfg outbox.Config) {
		t.Helper()
		_, err := outbox.New(db, d, cache, cfg)
		require.ErrorIs(t, err, relay.ErrSetup)
		require.ErrorContains(t, err, want)
	}
	refuses("database", nil, outbox.MySQL, cache, outbox.Config{})
	refuses("dialect", db, 0, cache, outbox.Config{})
	refuses("cache", db, outbox.MySQL, nil, outbox.Config{})
	refuses("cache", db, outbox.MySQL, (*leasecache.Client)(nil), outbox.Config{})
	refuses("RepeatAfter", db, outbox.MySQL, cache, outbox.Config{RepeatAfter: 5})
	refuses("PollInterval", db, outbox.MySQL, cache, outbox.Config{PollInterval: -time.Second})
	for _, table := range []string{"a.b.c", "a b", "a`b", `a"b`, "a;", "a\n", strings.Repeat("a", 64)} {
		refuses("Table", db, outbox.MySQL, cache, outbox.Config{Table: table})
	}
}

func TestRunNamesAMissingTableAndTheFix(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		box := f.newBox(outbox.Config{Table: "absent"})
		err := box.Run(f.ctx)
		require.ErrorIs(f, err, relay.ErrSetup)
		require.ErrorContains(f, err, box.Schema())
	})
}

func TestRunNamesAMissingPrivilege(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		user, driver, dsn := f.table+"_user", "pgx", strings.Replace(postgres.DSN, "//postgres", "//"+f.table+"_user", 1)
		if f.dialect == outbox.MySQL {
			driver, dsn = "mysql", strings.Replace(mariadb.DSN, "root", user, 1)
		}
		f.exec("CREATE USER " + user)
		f.exec("GRANT SELECT, UPDATE ON OUTBOX TO " + user)
		db, err := sql.Open(driver, dsn)
		require.NoError(f, err)
		f.Cleanup(func() { db.Close() })
		box, err := outbox.New(db, f.dialect, f.spy, outbox.Config{Table: f.table, Logger: quiet})
		require.NoError(f, err)
		require.ErrorIs(f, box.Run(f.ctx), relay.ErrSetup)

		f.exec("GRANT INSERT, DELETE ON OUTBOX TO " + user)
		require.NoError(f, f.write(box, "key"))
		f.abandon("key")
		f.relay(box)
		f.awaitBacklog(outbox.Backlog{})
	}, outbox.Postgres, outbox.MySQL)
}

func TestManyProcessesCreateOneQualifiedTable(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		schema := map[outbox.Dialect]string{outbox.Postgres: "public", outbox.MySQL: "test", outbox.SQLite: "main"}[f.dialect]
		f.box = f.newBox(outbox.Config{Table: schema + ".Mixed_" + f.table})
		var g errgroup.Group
		for range 8 {
			g.Go(func() error { return f.box.CreateTable(f.ctx) })
		}
		require.NoError(f, g.Wait())
		require.NoError(f, f.write(f.box, "key"))
		require.Zero(f, f.backlog())
	})
}

// The files in testdata are frozen: every later release must deliver them.
func TestFormat1IsDelivered(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		dump, err := os.ReadFile(filepath.Join("testdata", "format1", filepath.Base(f.Name())+".sql"))
		require.NoError(f, err)
		f.exec("DROP TABLE OUTBOX")
		for statement := range strings.SplitSeq(strings.TrimSpace(string(dump)), ";\n") {
			f.exec(strings.ReplaceAll(statement, outbox.DefaultTable, f.table))
		}
		require.Equal(f, outbox.Backlog{Rows: 3, Repeats: 1, BadRows: 1}, f.backlog())
		f.fetch("member", "old", leasecache.InGroups("tenant:7"))

		f.relay(f.box)
		f.awaitBacklog(outbox.Backlog{BadRows: 1})
		for key, tags := range map[string]int{"user:1": 1, "tagged never": 2, "tagged once": 1, "set aside": 0} {
			require.Equal(f, tags, f.spy.count(key), key)
		}
		require.Equal(f, "new", f.fetch("member", "new", leasecache.InGroups("tenant:7")))

		f.exec("DELETE FROM OUTBOX")
		tx, _ := f.record(f.newBox(outbox.Config{RepeatAfter: time.Second}), "user:2")
		var format, repeatAfter, repeatAt, recorded int64
		var kind, name string
		require.NoError(f, tx.QueryRow("SELECT format, kind, name, repeat_after_ms, repeat_at_ms, recorded_ms FROM "+f.table).
			Scan(&format, &kind, &name, &repeatAfter, &repeatAt, &recorded))
		require.NoError(f, tx.Rollback())
		require.Equal(f, []int64{1, 1000, 0}, []int64{format, repeatAfter, repeatAt})
		require.Equal(f, []string{"key", "user:2"}, []string{kind, name})
		require.WithinDuration(f, time.Now(), time.UnixMilli(recorded), time.Minute)
	})
}
