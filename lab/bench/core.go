package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/internal/testserver"
)

func fetching(name string, c *leasecache.Client, loader func(context.Context) (string, error)) peer {
	return peer{name: name, op: func(ctx context.Context, i int) error {
		_, err := c.FetchContext(ctx, entryKeys[i], ttl, loader)
		return err
	}}
}

// hitPeers returns leasecache, go-redis and rueidis.
func (b *bench) hitPeers() []peer {
	c, rdb, ru := b.cache(), b.redis(), b.rueidis(b.addr)
	b.fill(c, entryKeys)
	b.setPlain(rdb, plainKeys)
	return []peer{
		fetching("leasecache hit", c, noLoad),
		{name: "go-redis GET", op: func(ctx context.Context, i int) error { return rdb.Get(ctx, plainKeys[i]).Err() }},
		{name: "rueidis GET", op: func(ctx context.Context, i int) error {
			return ru.Do(ctx, ru.B().Get().Key(plainKeys[i]).Build()).Error()
		}},
	}
}

func hits(b *bench) {
	auto := must(b.redis().AutoPipeline())
	peers := append(b.hitPeers(), peer{name: "go-redis AutoPipeliner HMGET", op: func(ctx context.Context, i int) error {
		return auto.HMGet(ctx, entryKeys[i], "value", "lockUntil", "meta").Err()
	}})
	for _, at := range []struct {
		callers int
		want    float64
	}{{1, 0.8}, {64, 3.5}, {256, 5}} {
		r := b.race(at.callers, peers...)
		b.target(fmt.Sprintf("hits / go-redis GET, %d callers", at.callers), r[0].over(r[1]), "x", "at least", at.want)
		if at.callers == 256 {
			b.target("hits / rueidis GET, 256 callers", r[0].over(r[2]), "x", "at least", 1.2)
		}
	}
}

func (b *bench) missRatio() float64 {
	rdb := b.redis()
	miss := fetching("leasecache cold miss", b.cache(), load)
	miss.reset = func() { b.remove(rdb, entryKeys) }
	r := b.race(64, miss, peer{"go-redis GET+SET", func(ctx context.Context, i int) error {
		if err := rdb.Get(ctx, plainKeys[i]).Err(); !errors.Is(err, redis.Nil) {
			return errors.Join(errors.New("the key was not cold"), err)
		}
		return rdb.Set(ctx, plainKeys[i], value, ttl).Err()
	}, func() { b.remove(rdb, plainKeys) }})
	return r[0].over(r[1])
}

func misses(b *bench) {
	b.target("cold misses / GET+SET, 64 callers", b.missRatio(), "x", "at least", 1)
}

// tagRatio tags fresh entries, and deletes keys that exist.
func (b *bench) tagRatio() float64 {
	c, rdb := b.cache(), b.redis()
	r := b.race(64,
		peer{"leasecache tag", func(ctx context.Context, i int) error { return c.TagAsDeletedContext(ctx, entryKeys[i]) }, func() {
			b.remove(rdb, entryKeys)
			b.fill(c, entryKeys)
		}},
		peer{"go-redis DEL", func(ctx context.Context, i int) error { return rdb.Del(ctx, plainKeys[i]).Err() }, func() {
			b.setPlain(rdb, plainKeys)
		}})
	return r[0].over(r[1])
}

func tags(b *bench) { b.target("tags / DEL, 64 callers", b.tagRatio(), "x", "at least", 2) }

func cluster(b *bench) {
	servers := must(testserver.StartCluster(0))
	b.onClose(servers.Stop)
	b.use(servers.Addrs[0], func() redis.UniversalClient {
		return redis.NewClusterClient(&redis.ClusterOptions{Addrs: servers.Addrs})
	})
	peers := b.hitPeers()
	for _, callers := range []int{1, 64, 256} {
		r := b.race(callers, peers...)
		fmt.Printf("  -> hits: %.2fx go-redis GET, %.2fx rueidis GET\n", r[0].over(r[1]), r[0].over(r[2]))
	}
	fmt.Printf("  -> cold misses: %.2fx GET+SET\n", b.missRatio())
	fmt.Printf("  -> tags: %.2fx DEL\n", b.tagRatio())
}

func heapBytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

func size(b *bench) {
	c, rdb := b.cache(), b.redis()
	used := func() float64 {
		return must(strconv.ParseFloat(must(rdb.(*redis.Client).InfoMap(b.ctx, "memory").Result())["Memory"]["used_memory"], 64))
	}
	b.fill(c, entryKeys) // so that scripts and connections are not counted
	check(rdb.FlushAll(b.ctx).Err())
	for name, fill := range map[string]func(){"entry": func() { b.fill(c, entryKeys) }, "plain string": func() { b.setPlain(rdb, plainKeys) }} {
		fill()
		full := used()
		check(rdb.FlushAll(b.ctx).Err())
		fmt.Printf("  Redis bytes per %s: %.0f\n", name, (full-used())/keyCount)
	}

	seen := 0
	see := func(passes int) float64 {
		for range passes {
			keys := makeKeys(fmt.Sprint("seen:", seen, ":"), keyCount)
			seen += keyCount
			state := make([]caller, 64)
			b.pass(state, peer{reset: func() {}, op: func(ctx context.Context, i int) error {
				_, err := c.FetchContext(ctx, keys[i], ttl, load)
				return errors.Join(err, c.TagAsDeletedContext(ctx, keys[i]))
			}})
			for _, s := range state {
				check(s.err)
			}
			check(rdb.FlushAll(b.ctx).Err())
		}
		return heapBytes()
	}
	early, late := see(2), see(10)
	b.target("heap growth per key seen", max(late-early, 0)/(10*keyCount), " B", "at most", 1)

	cost := map[int][]time.Duration{}
	for range min(*rounds, 3) {
		for _, n := range []int{10_000, 100_000} {
			keys := makeKeys("batch:", n)
			check(rdb.FlushAll(b.ctx).Err())
			start := time.Now()
			b.fill(c, keys)
			cost[n] = append(cost[n], time.Since(start))
		}
	}
	small, large := quantile(cost[10_000], 0.5), quantile(cost[100_000], 0.5)
	fmt.Printf("  cold batch of 10,000: %v; of 100,000: %v\n", small.Round(time.Millisecond), large.Round(time.Millisecond))
	b.target("batch of 100,000 / batch of 10,000", float64(large)/float64(small), "x", "at most", 13)
}
