package main

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/singleflight"
)

// A hit costs every rival one plain GET.

// plain fills on a miss and never invalidates: the "ttl only" strategy, and the
// base of the others.
type plain struct{ process }

func (p plain) read(ctx context.Context, key string, load loader) (string, error) {
	return p.getOrLoad(ctx, key, load, func(value string) error { return p.rdb.Set(ctx, key, value, ttl).Err() })
}

func (p plain) getOrLoad(ctx context.Context, key string, load loader, fill func(value string) error) (string, error) {
	value, err := p.rdb.Get(ctx, key).Result()
	if !errors.Is(err, redis.Nil) {
		return value, err
	}
	if value, err = load(ctx); err != nil {
		return "", err
	}
	return value, fill(value)
}

func (p plain) write(ctx context.Context, _ string, apply change) error {
	_, err := apply(ctx, p.db)
	return err
}

func (plain) close() error { return nil }

// cacheAside deletes the key after the commit.
type cacheAside struct{ plain }

func (c cacheAside) write(ctx context.Context, key string, apply change) error {
	if err := c.plain.write(ctx, key, apply); err != nil {
		return err
	}
	return c.rdb.Del(ctx, key).Err()
}

// deleteThenWrite deletes the key before the commit, so a crash loses no delete.
type deleteThenWrite struct{ plain }

func (d deleteThenWrite) write(ctx context.Context, key string, apply change) error {
	if err := d.rdb.Del(ctx, key).Err(); err != nil {
		return err
	}
	return d.plain.write(ctx, key, apply)
}

const secondDeleteDelay = 500 * time.Millisecond

// doubleDelete deletes the key after the commit and again a while later, when
// most loads that began before the commit have filled. The writer does not wait
// for the second delete.
type doubleDelete struct {
	cacheAside
	pending sync.WaitGroup

	mu  sync.Mutex
	err error // of second deletes
}

func (d *doubleDelete) write(ctx context.Context, key string, apply change) error {
	if err := d.cacheAside.write(ctx, key, apply); err != nil {
		return err
	}
	d.pending.Go(func() {
		time.Sleep(secondDeleteDelay)
		err := d.rdb.Del(context.WithoutCancel(ctx), key).Err()
		d.mu.Lock()
		defer d.mu.Unlock()
		d.err = errors.Join(d.err, err)
	})
	return nil
}

func (d *doubleDelete) close() error {
	d.pending.Wait()
	return d.err
}

const (
	leaseMark = "lease:"
	leaseTTL  = 3 * time.Second // as leasecache's default
	leasePoll = 2 * time.Millisecond
)

var fillIfLeased = redis.NewScript(`
if redis.call('GET', KEYS[1]) == ARGV[1] then
	redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
end
return 0`)

// plainLease lets the first reader that misses put a token in the key. The
// others poll. A delete removes the token, and with it the right to fill.
type plainLease struct{ cacheAside }

func (l plainLease) read(ctx context.Context, key string, load loader) (string, error) {
	for {
		value, err := l.rdb.Get(ctx, key).Result()
		switch {
		case errors.Is(err, redis.Nil):
			token := leaseMark + rand.Text()
			won, err := l.rdb.SetNX(ctx, key, token, leaseTTL).Result()
			if err != nil {
				return "", err
			}
			if won {
				return l.loadAndFill(ctx, key, token, load)
			}
		case !strings.HasPrefix(value, leaseMark):
			return value, err
		}
		time.Sleep(leasePoll)
	}
}

func (l plainLease) loadAndFill(ctx context.Context, key, token string, load loader) (string, error) {
	value, err := load(ctx)
	if err != nil {
		return "", err
	}
	return value, fillIfLeased.Run(ctx, l.rdb, []string{key}, token, value, ttl.Milliseconds()).Err()
}

var setIfNewer = redis.NewScript(`
local function version(value) return tonumber(string.match(value, '^%d+')) end
local old = redis.call('GET', KEYS[1])
if not old or version(old) < version(ARGV[1]) then
	redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
end
return 0`)

// versionCheck has readers and writers alike store a value unless Redis holds a
// newer row version. The writer is granted the whole new value for free, so a
// write causes no miss.
type versionCheck struct{ plain }

func (v versionCheck) read(ctx context.Context, key string, load loader) (string, error) {
	return v.getOrLoad(ctx, key, load, func(value string) error { return v.store(ctx, key, value) })
}

func (v versionCheck) write(ctx context.Context, key string, apply change) error {
	value, err := apply(ctx, v.db)
	if err != nil {
		return err
	}
	return v.store(ctx, key, value)
}

func (v versionCheck) store(ctx context.Context, key, value string) error {
	return setIfNewer.Run(ctx, v.rdb, []string{key}, value, ttl.Milliseconds()).Err()
}

// shared puts singleflight in front of a rival, as many Go services do.
type shared struct {
	cache
	flights singleflight.Group
}

func (s *shared) read(ctx context.Context, key string, load loader) (string, error) {
	result, err, _ := s.flights.Do(key, func() (any, error) { return s.cache.read(ctx, key, load) })
	value, _ := result.(string)
	return value, err
}
