package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
)

const largeValue = 100_000

// zipfTrace draws n of keys, of which the first are the most popular.
func zipfTrace(keys []string, n int) []string {
	ranks := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.01, 1, uint64(len(keys)-1))
	trace := make([]string, n)
	for i := range trace {
		trace[i] = keys[ranks.Uint64()]
	}
	return trace
}

// A shape is read traffic that is not even.
type shape struct {
	name string
	// draw returns keyCount of keys, of which callers then choose evenly.
	draw    func(keys []string) []string
	size    func(i int) int // of the value of key number i
	overGet goal
}

func shapes(b *bench) {
	even := func(keys []string) []string { return keys }
	hot := func(keys []string) []string { return slices.Repeat(keys[:1], keyCount) }
	small := func(int) int { return len(value) }
	// Nine keys in ten have 256 bytes, one in a hundred 100 KB, and the rest 10 KB.
	mixed := func(i int) int {
		switch {
		case i%100 == 0:
			return largeValue
		case i%10 == 0:
			return largeValue / 10
		}
		return len(value)
	}
	for _, s := range []shape{
		{"Zipf keys", func(keys []string) []string { return zipfTrace(keys, keyCount) }, small, goal{}},
		{"one key of 256 B", hot, small, atLeast(12)},
		{"one key of 100 KB", hot, mixed, atLeast(20)},
		{"mixed sizes", even, mixed, goal{}},
	} {
		b.raceOn(s)
	}
}

func (b *bench) raceOn(s shape) {
	text := strings.Repeat("v", largeValue)
	valuesOf := func(keys []string) map[string]string {
		values := make(map[string]string, len(keys))
		for i, key := range keys {
			values[key] = text[:s.size(i)]
		}
		return values
	}
	rdb, plain := b.redis(), valuesOf(plainKeys)
	check(rdb.FlushAll(b.ctx).Err())
	ours := both(0, func(lib build) peer {
		c, values := b.client(lib, defaults), valuesOf(lib.keys)
		p := fetching(c, s.draw(lib.keys), noLoad)
		p.stock = func(from, to int) { must(c.GetBatch(b.ctx, lib.keys[from:to], ttl, loading(values))) }
		return p
	})
	goRedis, viaRueidis := b.getters(s.draw(plainKeys))
	goRedis.stock = func(from, to int) {
		b.each(rdb, plainKeys[from:to], func(p redis.Pipeliner, key string) { p.Set(b.ctx, key, plain[key], ttl) })
	}
	stockInTurn(ours[0], ours[1], goRedis)
	b.race(s.name, 256, append(ours, goRedis.wanting(s.overGet), viaRueidis)...)
}

// dependencies reads entries that were built from others, or are in a group. A
// ratio is thus what such a hit costs in plain ones.
func dependencies(b *bench) {
	const outerKeys = 1000
	c := b.cache(defaults)
	b.fill(c, entryKeys)
	inspector := must(leasecache.New(b.redis()))
	defer inspector.Close()
	// Callers choose among as many keys each time, and so share as many lookups.
	spread := func(keys []string) []string { return slices.Repeat(keys[:outerKeys], keyCount/outerKeys) }
	plain := fetching(c, spread(entryKeys), noLoad)
	plain.name = "no dependency"
	peers := []peer{plain}
	for _, n := range []int{1, 10, 100} {
		name := plural(n, "dependency", "dependencies")
		keys := makeKeys(name+":", outerKeys)
		for i, key := range keys {
			first := i * n % keyCount
			must(c.Get(b.ctx, key, ttl, func(ctx context.Context) (string, error) {
				_, err := c.GetBatch(ctx, entryKeys[first:first+n], ttl, loadAll)
				return value, err
			}))
		}
		if got := must(inspector.Inspect(b.ctx, keys[0])).Dependencies; len(got) != n {
			check(fmt.Errorf("an entry has %d dependencies instead of %d", len(got), n))
		}
		p := fetching(c, spread(keys), noLoad)
		p.name = name
		peers = append(peers, p)
	}
	for _, lib := range builds() {
		c, keys := b.client(lib, defaults), spread(makeKeys("grouped by "+lib.String()+":", outerKeys))
		for _, key := range keys[:outerKeys] {
			must(c.GetInGroups(b.ctx, key, ttl, load, key))
		}
		peers = append(peers, peer{name: "1 group, " + lib.name, op: func(ctx context.Context, i int) error {
			_, err := c.GetInGroups(ctx, keys[i], ttl, noLoad, keys[i])
			return err
		}})
	}
	b.race("hit", 1, peers...)
	b.race("hit", 64, peers...)
}
