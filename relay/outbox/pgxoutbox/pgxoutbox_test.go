package pgxoutbox_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/internal/testserver"
	"github.com/leasecache/leasecache/relay/outbox"
	"github.com/leasecache/leasecache/relay/outbox/pgxoutbox"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestTagsFollowTheTransaction(t *testing.T) {
	server, err := testserver.StartRedis()
	require.NoError(t, err)
	defer server.Stop()
	postgres, err := testserver.StartPostgres()
	require.NoError(t, err)
	defer postgres.Stop()
	rdb := redis.NewClient(&redis.Options{Addr: server.Addr})
	defer rdb.Close()
	cache, err := leasecache.New(rdb, leasecache.WithStrongConsistency(true), leasecache.WithRedisTimeout(30*time.Second))
	require.NoError(t, err)
	defer cache.Close()

	// The last two are what pgx is set to behind PgBouncer.
	for _, mode := range []string{"cache_statement", "exec", "simple_protocol"} {
		t.Run(mode, func(t *testing.T) {
			ctx := t.Context()
			pool, err := pgxpool.New(ctx, postgres.DSN+"&default_query_exec_mode="+mode)
			require.NoError(t, err)
			defer pool.Close()
			db := stdlib.OpenDBFromPool(pool)
			defer db.Close()
			box, err := outbox.New(db, outbox.Postgres, cache, outbox.Config{Table: mode})
			require.NoError(t, err)
			require.NoError(t, box.CreateTable(ctx))

			key := mode + "\x00\xff'\\"
			fetch := func(current string) string {
				value, err := cache.Fetch(key, time.Hour, func() (string, error) { return current, nil })
				require.NoError(t, err)
				return value
			}
			write := func(result error) error {
				return pgxoutbox.Write(ctx, box, pool, func(_ pgx.Tx, tags *outbox.Tags) error {
					tags.AddKeys(key)
					return result
				})
			}
			owed := func() int64 {
				backlog, err := box.Backlog(ctx)
				require.NoError(t, err)
				return backlog.Rows
			}

			fetch("v1")
			failure := errors.New("no funds")
			require.ErrorIs(t, write(failure), failure)
			require.Equal(t, "v1", fetch("v2"))
			require.NoError(t, write(nil))
			require.Equal(t, "v2", fetch("v2"))
			require.Zero(t, owed())

			tx, err := pool.Begin(ctx)
			require.NoError(t, err)
			_, err = pgxoutbox.Record(ctx, box, tx, outbox.Tags{Keys: []string{key}})
			require.NoError(t, err)
			require.Zero(t, owed())
			require.NoError(t, tx.Commit(ctx))
			require.EqualValues(t, 1, owed())

			relayCtx, stop := context.WithCancel(ctx)
			done := make(chan error, 1)
			go func() { done <- box.Run(relayCtx) }()
			require.Eventually(t, func() bool { return owed() == 0 }, time.Minute, 5*time.Millisecond)
			stop()
			require.NoError(t, <-done)
			require.Equal(t, "v3", fetch("v3"))

			require.ErrorIs(t, pgxoutbox.Write(ctx, box, pool, nil), leasecache.ErrInvalidArgument)
			_, err = pgxoutbox.Record(ctx, box, nil, outbox.Tags{})
			require.ErrorIs(t, err, leasecache.ErrInvalidArgument)
		})
	}
}
