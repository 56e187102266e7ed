package main

import (
	"context"
	"errors"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache/internal/testserver"
	"github.com/leasecache/leasecache/lab/internal/release"
)

// hitters returns both builds, reading entries that are fresh once they are stocked.
func (b *bench) hitters(s release.Settings, share float64) []peer {
	return both(share, func(lib build) peer {
		c := b.client(lib, s)
		p := fetching(c, lib.keys, noLoad)
		p.stock = func(from, to int) { b.fill(c, lib.keys[from:to]) }
		return p
	})
}

// plainHitters returns go-redis, which stocks the plain keys, and rueidis.
func (b *bench) plainHitters() (goRedis, viaRueidis peer) {
	rdb := b.redis()
	goRedis, viaRueidis = b.getters(plainKeys)
	goRedis.stock = func(from, to int) { b.setPlain(rdb, plainKeys[from:to]) }
	return goRedis, viaRueidis
}

func hits(b *bench) {
	ours, auto := b.hitters(defaults, 0.9), must(b.redis().AutoPipeline())
	goRedis, viaRueidis := b.plainHitters()
	autoPipeliner := peer{name: "go-redis `AutoPipeliner`, `HMGET`", op: func(ctx context.Context, i int) error {
		return auto.HMGet(ctx, entryKeys[i], "value", "lockUntil", "meta").Err()
	}}
	stockInTurn(ours[0], ours[1], goRedis)
	b.race("hit", 1, ours[0], ours[1], goRedis.wanting(atLeast(0.8)), viaRueidis)
	b.race("hit", 64, ours[0], ours[1], goRedis.wanting(atLeast(3.5)), viaRueidis)
	b.race("hit", 256, ours[0], ours[1], goRedis.wanting(atLeast(5)), viaRueidis.wanting(atLeast(1.2)), autoPipeliner)
}

func strongHits(b *bench) {
	ours := b.hitters(strong, 0.85)
	stockInTurn(ours...)
	for _, callers := range []int{1, 64, 256} {
		b.race("strong hit", callers, ours...)
	}
}

func (b *bench) missers() (ours []peer, goRedis peer) {
	rdb := b.redis()
	ours = both(0.9, func(lib build) peer {
		p := fetching(b.client(lib, defaults), lib.keys, load)
		p.reset = func() { b.remove(rdb, lib.keys) }
		return p
	})
	return ours, peer{name: "go-redis `GET`, `SET`", reset: func() { b.remove(rdb, plainKeys) }, op: func(ctx context.Context, i int) error {
		if err := rdb.Get(ctx, plainKeys[i]).Err(); !errors.Is(err, redis.Nil) {
			return errors.Join(errors.New("the key was not cold"), err)
		}
		return rdb.Set(ctx, plainKeys[i], value, ttl).Err()
	}}
}

func misses(b *bench) {
	ours, goRedis := b.missers()
	b.race("cold miss", 64, append(ours, goRedis.wanting(atLeast(1)))...)
}

// taggers tag fresh entries, and delete keys that exist.
func (b *bench) taggers() (ours []peer, goRedis peer) {
	rdb := b.redis()
	ours = both(0.9, func(lib build) peer {
		c := b.client(lib, defaults)
		return peer{
			op: func(ctx context.Context, i int) error { return c.TagAsDeletedContext(ctx, lib.keys[i]) },
			reset: func() {
				b.remove(rdb, lib.keys)
				b.fill(c, lib.keys)
			},
		}
	})
	return ours, peer{
		name:  "go-redis `DEL`",
		op:    func(ctx context.Context, i int) error { return rdb.Del(ctx, plainKeys[i]).Err() },
		reset: func() { b.setPlain(rdb, plainKeys) },
	}
}

func tags(b *bench) {
	ours, goRedis := b.taggers()
	b.race("tag", 64, append(ours, goRedis.wanting(atLeast(2)))...)
}

func cluster(b *bench) {
	servers := must(testserver.StartCluster(0))
	b.onClose(servers.Stop)
	b.use(servers.Addrs[0], func() redis.UniversalClient {
		return redis.NewClusterClient(&redis.ClusterOptions{Addrs: servers.Addrs})
	})
	goRedis, viaRueidis := b.plainHitters()
	peers := append(b.hitters(defaults, 0), goRedis, viaRueidis)
	stockInTurn(peers...)
	for _, callers := range []int{1, 64, 256} {
		b.race("hit", callers, peers...)
	}
	ours, goRedis := b.missers()
	b.race("cold miss", 64, ours[0], goRedis)
	ours, goRedis = b.taggers()
	b.race("tag", 64, ours[0], goRedis)
}
