package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/leasecache/leasecache"
)

var (
	strong = leasecache.WithStrongConsistency(true)
	local  = leasecache.WithLocalCache(64 << 20)
)

// awaitTier returns once c serves from its local tier.
func awaitTier(ctx context.Context, c *leasecache.Client) error {
	for deadline := time.Now().Add(30 * time.Second); c.Stats().LocalHits == 0; time.Sleep(10 * time.Millisecond) {
		if _, err := c.FetchContext(ctx, "warm", ttl, load); err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return errors.New("the local tier never served")
		}
	}
	return nil
}

// bareOtter is the least that a tier with a lease could do if hits went through otter.
func bareOtter() peer {
	cache, start := otter.Must(&otter.Options[string, string]{MaximumSize: 10 * keyCount}), time.Now()
	for _, key := range entryKeys {
		cache.Set(strings.Clone(key), value)
	}
	return peer{name: "otter and a clock read alone", op: func(_ context.Context, i int) error {
		if _, ok := cache.GetIfPresent(entryKeys[i]); !ok || time.Since(start) > ttl {
			return errors.New("otter lost a key")
		}
		return nil
	}}
}

func localHits(b *bench) {
	c, ru := b.cache(strong, local), b.rueidis(b.addr)
	check(awaitTier(b.ctx, c))
	b.fill(c, entryKeys)
	b.setPlain(b.redis(), plainKeys)
	doCache := func(ctx context.Context, i int) error {
		_, err := ru.DoCache(ctx, ru.B().Get().Key(plainKeys[i]).Cache(), ttl).ToString()
		return err
	}
	for i := range keyCount {
		check(doCache(b.ctx, i))
	}
	r := b.race(64, fetching("leasecache strong local hit", c, noLoad), peer{name: "rueidis DoCache hit", op: doCache}, bareOtter())
	stats := c.Stats()
	fmt.Printf("  %.3f%% of leasecache's reads were local\n", 100*float64(stats.LocalHits)/float64(stats.LocalHits+stats.Hits))
	b.target("strong local hits / rueidis DoCache, 64 callers", r[0].over(r[1]), "x", "at least", 5)
	b.target("allocations per local hit", r[0].median().allocs, "", "at most", 0.01)

	const budget = 64 << 20 // large enough that connection buffers hardly count
	before := heapBytes()
	full := b.cache(strong, leasecache.WithLocalCache(budget))
	check(awaitTier(b.ctx, full))
	for i := range 20 {
		b.fill(full, makeKeys(fmt.Sprint("overflow:", i, ":"), keyCount))
	}
	fmt.Printf("  a full 64 MiB tier holds %d copies\n", full.Stats().LocalEntries)
	b.target("heap of a client with a full tier / maxBytes", (heapBytes()-before)/budget, "x", "at most", 1)
}

// zipf reads a working set ten times the tier, and writes once in a hundred operations.
func zipf(b *bench) {
	keys := makeKeys("zipf:", 10*keyCount)
	ranks := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.01, 1, uint64(len(keys)-1))
	trace := make([]string, 1<<20)
	for i := range trace {
		trace[i] = keys[ranks.Uint64()]
	}
	mixed := func(name string, c *leasecache.Client) peer {
		var next atomic.Int64
		return peer{name: name, op: func(ctx context.Context, i int) error {
			key := trace[int(next.Add(1))%len(trace)]
			if i%100 == 0 {
				return c.TagAsDeletedContext(ctx, key)
			}
			_, err := c.FetchContext(ctx, key, ttl, load)
			return err
		}}
	}
	plain := b.cache(strong)
	b.fill(plain, keys)

	// A tier makes every writer of its Redis announce, so it gets one to itself.
	b.startRedis()
	probe := b.cache(strong, local)
	check(awaitTier(b.ctx, probe))
	b.fill(probe, keys[:keyCount])
	budget := probe.Stats().LocalBytes
	check(probe.Close())
	tiered := b.cache(strong, leasecache.WithLocalCache(budget))
	check(awaitTier(b.ctx, tiered))
	b.fill(tiered, keys)

	before := tiered.Stats()
	r := b.race(64, mixed("strong, with the tier", tiered), mixed("strong, without", plain))
	after := tiered.Stats()
	localReads := after.LocalHits - before.LocalHits
	reads := localReads + after.Hits - before.Hits + after.Misses - before.Misses
	fmt.Printf("  -> %.2fx with the tier; %.0f%% of its reads were local\n", r[0].over(r[1]), 100*float64(localReads)/float64(reads))
}
