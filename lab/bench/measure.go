package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/leasecache/leasecache"
)

const (
	keyCount = 10_000
	ttl      = time.Hour
)

var (
	value     = strings.Repeat("v", 256)
	entryKeys = makeKeys("entry:", keyCount)
	plainKeys = makeKeys("plain:", keyCount)
)

func makeKeys(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprint(prefix, i)
	}
	return keys
}

func load(context.Context) (string, error) { return value, nil }

func noLoad(context.Context) (string, error) { return "", errors.New("a hit went to the loader") }

func loadAll(_ context.Context, keys []string) (map[string]string, error) {
	values := make(map[string]string, len(keys))
	for _, key := range keys {
		values[key] = value
	}
	return values, nil
}

func (b *bench) redis() redis.UniversalClient {
	rdb := b.connect()
	b.onClose(func() { rdb.Close() })
	return rdb
}

func (b *bench) cache(opts ...leasecache.Option) *leasecache.Client {
	c := must(leasecache.New(b.redis(), opts...))
	b.onClose(func() { c.Close() })
	return c
}

func (b *bench) rueidis(addr string) rueidis.Client {
	client := must(rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{addr}}))
	b.onClose(client.Close)
	return client
}

func (b *bench) each(rdb redis.UniversalClient, keys []string, queue func(redis.Pipeliner, string)) {
	for chunk := range slices.Chunk(keys, 1000) {
		pipe := rdb.Pipeline()
		for _, key := range chunk {
			queue(pipe, key)
		}
		must(pipe.Exec(b.ctx))
	}
}

func (b *bench) setPlain(rdb redis.UniversalClient, keys []string) {
	b.each(rdb, keys, func(p redis.Pipeliner, key string) { p.Set(b.ctx, key, value, ttl) })
}

func (b *bench) remove(rdb redis.UniversalClient, keys []string) {
	b.each(rdb, keys, func(p redis.Pipeliner, key string) { p.Del(b.ctx, key) })
}

func (b *bench) fill(c *leasecache.Client, keys []string) {
	must(c.FetchBatch(b.ctx, keys, ttl, loadAll, leasecache.Strong()))
}

// A peer is one way to do an operation on key number i.
type peer struct {
	name string
	op   func(ctx context.Context, i int) error

	// If reset is set, the operation uses a key up. A round is then passes over
	// all keys, each after a reset that is not timed.
	reset func()
}

type result struct {
	perSecond float64
	p99       time.Duration
	allocs    float64
	ownCPU    time.Duration // for one operation, as is redisCPU
	redisCPU  time.Duration
}

// A series is one peer's rounds.
type series []result

// over returns the median of the ratios of rates in the same round. A machine's
// speed drifts, so two medians can come from rounds that are not comparable.
func (s series) over(other series) float64 {
	ratios := make([]float64, len(s))
	for i := range s {
		ratios[i] = s[i].perSecond / other[i].perSecond
	}
	return quantile(ratios, 0.5)
}

func (s series) median() result {
	return result{
		medianOf(s, func(r result) float64 { return r.perSecond }),
		medianOf(s, func(r result) time.Duration { return r.p99 }),
		medianOf(s, func(r result) float64 { return r.allocs }),
		medianOf(s, func(r result) time.Duration { return r.ownCPU }),
		medianOf(s, func(r result) time.Duration { return r.redisCPU }),
	}
}

// race runs the peers in turn, round after round, and prints their medians.
func (b *bench) race(callers int, peers ...peer) []series {
	all := make([]series, len(peers))
	for r := range *rounds + 1 {
		for i, p := range peers {
			if got := b.measure(callers, p); r > 0 { // the first round warms up
				all[i] = append(all[i], got)
			}
		}
	}
	for i, s := range all {
		m := s.median()
		fmt.Printf("  %-30s %3d callers %9.0f ops/s  p99 %9v %5.1f allocs/op  CPU/op %8v here, %8v in Redis\n",
			peers[i].name, callers, m.perSecond, m.p99.Round(100*time.Nanosecond), m.allocs, m.ownCPU, m.redisCPU)
	}
	return all
}

func medianOf[R any, T cmp.Ordered](results []R, field func(R) T) T {
	values := make([]T, len(results))
	for i, r := range results {
		values[i] = field(r)
	}
	return quantile(values, 0.5)
}

func quantile[T cmp.Ordered](values []T, q float64) (v T) {
	if slices.Sort(values); len(values) > 0 {
		v = values[int(q*float64(len(values)))]
	}
	return v
}

// sampleEvery keeps the cost of reading the clock out of the fastest peers' rates.
const sampleEvery = 16

type caller struct {
	ops     int
	samples []time.Duration
	err     error
}

func (b *bench) measure(callers int, p peer) result {
	state := make([]caller, callers)
	var took, here, there time.Duration
	var mallocs uint64
	for took < *round {
		if p.reset != nil {
			p.reset()
		}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		there -= b.redisCPU()
		here -= ownCPU()
		took += b.pass(state, p)
		here += ownCPU()
		there += b.redisCPU()
		runtime.ReadMemStats(&after)
		mallocs += after.Mallocs - before.Mallocs
	}
	ops := 0
	var samples []time.Duration
	for _, c := range state {
		check(c.err)
		ops += c.ops
		samples = append(samples, c.samples...)
	}
	return result{
		perSecond: float64(ops) / took.Seconds(), p99: quantile(samples, 0.99), allocs: float64(mallocs) / float64(ops),
		ownCPU: here / time.Duration(ops), redisCPU: there / time.Duration(ops),
	}
}

func (b *bench) pass(state []caller, p peer) time.Duration {
	var next atomic.Int64
	var over atomic.Bool // all callers stop together, or the end of a round would have fewer
	var running sync.WaitGroup
	start := time.Now()
	for id := range state {
		running.Go(func() {
			c := state[id]
			ctx, cancel := context.WithCancel(b.ctx)
			defer func() {
				cancel()
				state[id] = c
			}()
			for ; c.err == nil && !over.Load(); c.ops++ {
				i := rand.IntN(keyCount)
				if p.reset != nil {
					if i = int(next.Add(1)) - 1; i >= keyCount {
						return
					}
				}
				if c.ops%sampleEvery != id%sampleEvery {
					c.err = p.op(ctx, i)
					continue
				}
				began := time.Since(start)
				if p.reset == nil && began >= *round {
					over.Store(true)
					return
				}
				c.err = p.op(ctx, i)
				c.samples = append(c.samples, time.Since(start)-began)
			}
		})
	}
	running.Wait()
	return time.Since(start)
}
