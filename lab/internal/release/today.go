package release

// The overlay compiles this file a second time, with its names changed and its
// imports pointed at the release. So it may use only what the release has.

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay/outbox"
)

func init() { Today = today{} }

type today struct{}

func (today) String() string { return "today" }

func (today) ErrNotFound() error { return leasecache.ErrNotFound }

func (today) ReportVersion(ctx context.Context, version int64) {
	leasecache.ReportVersion(ctx, version)
}

func (today) New(rdb redis.UniversalClient, s Settings) (Client, error) {
	var opts []leasecache.Option
	add := func(given bool, opt leasecache.Option) {
		if given {
			opts = append(opts, opt)
		}
	}
	add(s.Strong, leasecache.WithStrongConsistency(true))
	add(s.NoFallback, leasecache.WithFallback(false))
	add(s.LocalCache != 0, leasecache.WithLocalCache(s.LocalCache))
	add(s.LocalLease != 0, leasecache.WithLocalLease(s.LocalLease))
	add(s.Delay != 0, leasecache.WithDelay(s.Delay))
	add(s.LockExpire != 0, leasecache.WithLockExpire(s.LockExpire))
	add(s.RedisTimeout != 0, leasecache.WithRedisTimeout(s.RedisTimeout))
	add(s.StaleIfError != 0, leasecache.WithStaleIfError(s.StaleIfError))
	add(s.RefreshAhead != 0, leasecache.WithRefreshAhead(s.RefreshAhead))
	add(s.Epoch != 0, leasecache.WithEpoch(s.Epoch))
	c, err := leasecache.New(rdb, opts...)
	if err != nil {
		return nil, err
	}
	return todayClient{c}, nil
}

func (today) RecordInOutbox(ctx context.Context, db *sql.DB, dialect int, repeatAfter time.Duration, keys, groups []string) error {
	// Recording sends no tag, so the outbox needs no working cache.
	box, err := outbox.New(db, outbox.Dialect(dialect), todayClient{}, outbox.Config{RepeatAfter: repeatAfter})
	if err != nil {
		return err
	}
	if err := box.CreateTable(ctx); err != nil {
		return err
	}
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	if _, err := box.Record(ctx, tx, outbox.Tags{Keys: keys, Groups: groups}); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

type todayClient struct{ *leasecache.Client }

func (c todayClient) Get(ctx context.Context, key string, ttl time.Duration, load Loader) (string, error) {
	return c.FetchContext(ctx, key, ttl, load)
}

func (c todayClient) GetInGroups(ctx context.Context, key string, ttl time.Duration, load Loader, groups ...string) (string, error) {
	return c.FetchContext(ctx, key, ttl, load, leasecache.InGroups(groups...))
}

func (c todayClient) GetBatch(ctx context.Context, keys []string, ttl time.Duration, load BatchLoader) (map[string]string, error) {
	return c.FetchBatch(ctx, keys, ttl, load, leasecache.Strong())
}

func (c todayClient) Counts() Counts {
	s := c.Stats()
	return Counts{s.Hits, s.LocalHits, s.StaleHits, s.Misses, s.LocalEntries, s.LocalBytes}
}
