package outbox_test

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	_ "github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	_ "modernc.org/sqlite"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/internal/testserver"
	"github.com/leasecache/leasecache/relay/outbox"
)

var (
	redisServer *testserver.Redis
	postgres    *testserver.Postgres
	mariadb     *testserver.MariaDB
	tables      atomic.Int64

	quiet = slog.New(slog.DiscardHandler)
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(withServers{m}) }

type withServers struct{ m *testing.M }

func (w withServers) Run() int {
	var err error
	if redisServer, err = testserver.StartRedis(); err != nil {
		log.Print(err)
		return 1
	}
	defer redisServer.Stop()
	if postgres, err = testserver.StartPostgres(); err != nil {
		log.Print(err)
		return 1
	}
	defer postgres.Stop()
	if mariadb, err = testserver.StartMariaDB("--max-allowed-packet=4M"); err != nil {
		log.Print(err)
		return 1
	}
	defer mariadb.Stop()
	return w.m.Run()
}

// A fixture is an empty outbox table and an empty cache.
type fixture struct {
	*testing.T
	ctx     context.Context
	dialect outbox.Dialect
	db      *sql.DB
	table   string
	rdb     *redis.Client
	cache   *leasecache.Client
	spy     *spy
	box     *outbox.Outbox
}

// onEachDatabase runs test on the given dialects, or on all.
func onEachDatabase(t *testing.T, test func(f *fixture), only ...outbox.Dialect) {
	for _, d := range []struct {
		dialect     outbox.Dialect
		driver, dsn string
	}{
		{outbox.Postgres, "pgx", postgres.DSN},
		{outbox.MySQL, "mysql", mariadb.DSN},
		{outbox.SQLite, "sqlite", filepath.Join(t.TempDir(), "db") + "?_pragma=busy_timeout(30000)&_pragma=journal_mode(wal)&_pragma=synchronous(off)"},
	} {
		if len(only) > 0 && !slices.Contains(only, d.dialect) {
			continue
		}
		t.Run(d.driver, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			f := &fixture{T: t, ctx: ctx, dialect: d.dialect, table: fmt.Sprint("outbox_", tables.Add(1))}
			var err error
			f.db, err = sql.Open(d.driver, d.dsn)
			require.NoError(t, err)
			f.rdb = redis.NewClient(&redis.Options{Addr: redisServer.Addr})
			require.NoError(t, f.rdb.FlushAll(ctx).Err())
			f.cache, err = leasecache.New(f.rdb, leasecache.WithStrongConsistency(true),
				leasecache.WithMaxWait(10*time.Millisecond), leasecache.WithRedisTimeout(30*time.Second))
			require.NoError(t, err)
			t.Cleanup(func() { require.NoError(t, errors.Join(f.cache.Close(), f.rdb.Close(), f.db.Close())) })
			f.spy = &spy{cache: f.cache, counts: map[string]int{}}
			f.box = f.newBox(outbox.Config{})
			require.NoError(t, f.box.CreateTable(ctx))
			test(f)
		})
	}
}

func (f *fixture) newBox(cfg outbox.Config) *outbox.Outbox {
	cfg.Table = cmp.Or(cfg.Table, f.table)
	cfg.PollInterval, cfg.Logger = 2*time.Millisecond, quiet
	box, err := outbox.New(f.db, f.dialect, f.spy, cfg)
	require.NoError(f, err)
	return box
}

// relay runs box's relay until stop is called or the test ends.
func (f *fixture) relay(box *outbox.Outbox) (stop func()) {
	ctx, cancel := context.WithCancel(f.ctx)
	done := make(chan error, 1)
	go func() { done <- box.Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		require.NoError(f, <-done)
	})
	f.Cleanup(stop)
	return stop
}

// record leaves a transaction open with keys recorded in it.
func (f *fixture) record(box *outbox.Outbox, keys ...string) (*sql.Tx, outbox.Receipt) {
	tx, err := f.db.BeginTx(f.ctx, nil)
	require.NoError(f, err)
	receipt, err := box.Record(f.ctx, tx, outbox.Tags{Keys: keys})
	require.NoError(f, err)
	return tx, receipt
}

// abandon does what a writer does that dies straight after its commit.
func (f *fixture) abandon(keys ...string) {
	tx, _ := f.record(f.box, keys...)
	require.NoError(f, tx.Commit())
}

func (f *fixture) write(box *outbox.Outbox, keys ...string) error {
	return box.Write(f.ctx, func(_ *sql.Tx, tags *outbox.Tags) error {
		tags.AddKeys(keys...)
		return nil
	})
}

// exec runs a statement, with the outbox table's name in place of OUTBOX.
func (f *fixture) exec(statement string) {
	_, err := f.db.ExecContext(f.ctx, strings.ReplaceAll(statement, "OUTBOX", f.table))
	require.NoError(f, err)
}

// backlog returns the counts, without the lag.
func (f *fixture) backlog() outbox.Backlog {
	b, err := f.box.Backlog(f.ctx)
	require.NoError(f, err)
	b.Lag = 0
	return b
}

func (f *fixture) await(what string, done func() bool) {
	f.Helper()
	for !done() {
		require.NoError(f, f.ctx.Err(), "waiting for %s", what)
		time.Sleep(2 * time.Millisecond)
	}
}

func (f *fixture) awaitBacklog(want outbox.Backlog) {
	f.Helper()
	f.await(fmt.Sprintf("%+v", want), func() bool { return f.backlog() == want })
}

// fetch returns the cached value of key, or stores and returns current.
func (f *fixture) fetch(key, current string, opts ...leasecache.FetchOption) string {
	value, err := f.cache.Fetch(key, time.Hour, func() (string, error) { return current, nil }, opts...)
	require.NoError(f, err)
	return value
}

func numbered(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprint(prefix, i)
	}
	return keys
}

// A spy passes tags on to the cache, and counts those that land.
type spy struct {
	cache *leasecache.Client

	mu     sync.Mutex
	counts map[string]int
	before func(keys []string) error
}

// intercept runs before ahead of each call. An error from it fails the call.
func (s *spy) intercept(before func(keys []string) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.before = before
}

// holdNextCall blocks the next call until release is called.
func (s *spy) holdNextCall(ctx context.Context) (held <-chan struct{}, release func()) {
	arrived, released := make(chan struct{}), make(chan struct{})
	var taken atomic.Bool
	s.intercept(func([]string) error {
		if !taken.Swap(true) {
			close(arrived)
			select {
			case <-released:
			case <-ctx.Done():
			}
		}
		return nil
	})
	return arrived, func() { close(released) }
}

func (s *spy) count(key string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts[key]
}

func (s *spy) TagAsDeletedContext(ctx context.Context, keys ...string) error {
	s.mu.Lock()
	before := s.before
	s.mu.Unlock()
	if before != nil {
		if err := before(keys); err != nil {
			return err
		}
	}
	if err := s.cache.TagAsDeletedContext(ctx, keys...); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range keys {
		s.counts[key]++
	}
	return nil
}

func (s *spy) TagGroups(ctx context.Context, groups ...string) error {
	return s.cache.TagGroups(ctx, groups...)
}
