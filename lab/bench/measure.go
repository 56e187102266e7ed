package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/leasecache/leasecache/lab/internal/page"
)

// A peer is one way to do an operation on key number i.
type peer struct {
	name string
	op   func(ctx context.Context, i int) error

	// If reset is set, the operation uses a key up. A round is then passes over
	// all keys, each after a reset that is not timed.
	reset func()

	// stock, if set, stores the keys with these numbers; see stockInTurn.
	stock func(from, to int)

	// want bounds the ratio of the first peer in a race to this one.
	want goal
}

func (p peer) wanting(g goal) peer {
	p.want = g
	return p
}

// stockInTurn stores the peers' keys a few at a time. Redis finds a newer key
// sooner, and so would spend a tenth more on all those of the peer that came first.
func stockInTurn(peers ...peer) {
	const few = 100
	for from := 0; from < keyCount; from += few {
		for _, p := range peers {
			if p.stock != nil {
				p.stock(from, from+few)
			}
		}
	}
}

type result struct {
	perSecond float64
	p50, p99  time.Duration
	allocs    float64
	ownCPU    time.Duration // for one operation, as is redisCPU
	redisCPU  time.Duration
}

// A series is one peer's rounds.
type series []result

// over returns the median of the ratios of a figure in the same round. A machine's
// speed drifts, so two medians can come from rounds that are not comparable.
func (s series) over(other series, figure func(result) float64) float64 {
	return quantile(s.ratios(other, figure), 0.5)
}

func (s series) ratios(other series, figure func(result) float64) []float64 {
	ratios := make([]float64, len(s))
	for i := range s {
		ratios[i] = figure(s[i]) / figure(other[i])
	}
	return ratios
}

func rate(r result) float64 { return r.perSecond }

func (s series) median() result {
	return result{
		medianOf(s, rate),
		medianOf(s, func(r result) time.Duration { return r.p50 }),
		medianOf(s, func(r result) time.Duration { return r.p99 }),
		medianOf(s, func(r result) float64 { return r.allocs }),
		medianOf(s, func(r result) time.Duration { return r.ownCPU }),
		medianOf(s, func(r result) time.Duration { return r.redisCPU }),
	}
}

// inTurn measures each peer n times, after a round that warms up. Every other
// round goes backwards, so that no peer always inherits the same one's garbage.
func inTurn[P, R any](n int, peers []P, measure func(P) R) [][]R {
	all := make([][]R, len(peers))
	for r := range n + 1 {
		for i := range peers {
			if r%2 == 1 {
				i = len(peers) - 1 - i
			}
			if got := measure(peers[i]); r > 0 {
				all[i] = append(all[i], got)
			}
		}
	}
	return all
}

var raceHeader = page.Header(2, "Load", "Client", "Per second", "p99", "Allocations", "Client CPU", "Redis CPU", "Ratio", "Target")

// mostSets bounds how often a race that is too close to call runs its rounds.
const mostSets = 5

// race reports each peer's medians, and how many times faster the first one is.
// It returns the medians of the first.
func (b *bench) race(what string, callers int, peers ...peer) result {
	all := make([]series, len(peers))
	for sets, again := 0, true; again && sets < mostSets; sets++ {
		again = false
		for i, more := range inTurn(*rounds, peers, func(p peer) result { return b.measure(callers, p) }) {
			all[i] = append(all[i], more...)
			again = again || (i > 0 && peers[i].want.tooClose(all[0].ratios(all[i], rate)))
		}
	}
	what += ", " + plural(callers, "caller", "callers")
	if n := len(all[0]); n > *rounds {
		what += fmt.Sprintf(" (%d rounds)", n)
	}
	for i, p := range peers {
		m := all[i].median()
		label, ratio, target := what, "", ""
		if i > 0 {
			got := all[0].over(all[i], rate)
			label, ratio, target = "", fmt.Sprintf("%.2f", got), b.judge(what+", against "+p.name, got, p.want)
		}
		b.row(raceHeader, label, p.name, figure(m.perSecond), duration(m.p99), fmt.Sprintf("%.1f", m.allocs),
			duration(m.ownCPU), duration(m.redisCPU), ratio, target)
	}
	return all[0].median()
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
