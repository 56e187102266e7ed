package main

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/leasecache/leasecache/lab/internal/page"
	"github.com/leasecache/leasecache/lab/internal/release"
)

const (
	smallHerd, largeHerd = 5000, 50_000
	herdLoad             = 10 * time.Millisecond
)

// herdCost is what one herd took. Memory is the bytes allocated, and the growth
// of the callers' stacks.
type herdCost struct{ seconds, memory, commands, copies, redisCPU float64 }

var herdHeader = page.Header(2, "Entry", "Client", "Callers", "Time", "Memory", "Commands", "Copies sent", "Redis CPU")

// herd lets many callers ask for one key of 100 KB at the same moment.
func herd(b *bench) {
	states := []string{"cold", "fresh", "tagged"}
	var pairs [][][]herdCost
	for _, state := range states {
		costs := inTurn(min(*rounds, 9), []int{smallHerd, largeHerd}, func(n int) herdCost { return b.herdApart(false, state, n) })
		b.herdRow(state, "leasecache", smallHerd, costs[0])
		b.herdRow("", "leasecache", largeHerd, costs[1])
		b.herdRow("", "the release", smallHerd, []herdCost{b.herdApart(true, state, smallHerd)})
		pairs = append(pairs, costs)
	}
	for i, state := range states {
		growth := func(field func(herdCost) float64) float64 {
			return medianOf(pairs[i][1], field) / medianOf(pairs[i][0], field)
		}
		b.target("Time of 50,000 over 5,000, "+state, growth(func(c herdCost) float64 { return c.seconds }), atMost(10))
		b.target("Memory of 50,000 over 5,000, "+state, growth(func(c herdCost) float64 { return c.memory }), atMost(10))
	}
}

func (b *bench) herdRow(state, client string, callers int, costs []herdCost) {
	seconds := func(s float64) string { return duration(time.Duration(s * float64(time.Second))) }
	b.row(herdHeader, state, client, page.Number(callers),
		seconds(medianOf(costs, func(c herdCost) float64 { return c.seconds })),
		figure(medianOf(costs, func(c herdCost) float64 { return c.memory })/1e6)+" MB",
		page.Number(medianOf(costs, func(c herdCost) int { return int(c.commands) })),
		page.Number(medianOf(costs, func(c herdCost) int { return int(c.copies) })),
		seconds(medianOf(costs, func(c herdCost) float64 { return c.redisCPU })))
}

// herdApart gives a herd a process of its own. Go sizes new stacks and its heap by
// what it has seen, so in one process each herd would inherit from the one before.
func (b *bench) herdApart(released bool, state string, callers int) (c herdCost) {
	p := b.spawn("herd")
	must(fmt.Fprintln(p.in, released, state, callers))
	must(fmt.Sscan(p.line(), &c.seconds, &c.memory, &c.commands, &c.copies, &c.redisCPU))
	p.out.Scan() // to the end, since its exit must not disturb the next
	return c
}

// serveHerd is that process.
func serveHerd(rdb *redis.Client) error {
	var released bool
	var state string
	var callers int
	if _, err := fmt.Scan(&released, &state, &callers); err != nil {
		return err
	}
	lib := release.Today
	if released {
		lib = release.Released
	}
	// The release needs seconds for this, and would otherwise fall back to the loader.
	c, err := lib.New(rdb, release.Settings{RedisTimeout: time.Minute, NoFallback: true})
	if err != nil {
		return err
	}
	defer c.Close()
	b := &bench{ctx: context.Background(), servers: []redis.UniversalClient{rdb}}
	cost := b.stampede(c, rdb, state, callers)
	fmt.Println(cost.seconds, cost.memory, cost.commands, cost.copies, cost.redisCPU)
	return nil
}

func (b *bench) stampede(c release.Client, rdb redis.UniversalClient, state string, callers int) herdCost {
	const key = "herd"
	large := strings.Repeat("v", largeValue)
	ctx, cancel := context.WithCancel(b.ctx)
	defer cancel()
	var parked, answered sync.WaitGroup
	slow := func(ctx context.Context) (string, error) {
		// Or a good part of a small herd, and hardly any of a large one, would get a plain hit.
		for n := c.Counts(); n.Misses+n.StaleHits <= uint64(callers) && ctx.Err() == nil; n = c.Counts() {
			time.Sleep(time.Millisecond)
		}
		time.Sleep(herdLoad)
		return large, nil
	}
	check(rdb.Del(ctx, key).Err())
	must(c.Get(ctx, key, ttl, func(context.Context) (string, error) { return large, nil })) // the one miss before the herd
	switch state {
	case "cold":
		check(rdb.Del(ctx, key).Err())
	case "tagged":
		check(c.TagAsDeletedContext(ctx, key))
	}

	var all errgroup.Group
	start, leave := make(chan struct{}), make(chan struct{})
	parked.Add(callers)
	answered.Add(callers)
	for range callers {
		all.Go(func() error {
			parked.Done()
			<-start
			_, err := c.Get(ctx, key, ttl, slow)
			answered.Done()
			<-leave // with its stack, to be measured
			return err
		})
	}
	parked.Wait()
	runtime.GC()
	totals := func() herdCost {
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		return herdCost{
			memory: float64(m.TotalAlloc + m.StackInuse), redisCPU: b.redisCPU().Seconds(),
			commands: b.info(rdb, "Stats", "total_commands_processed"), copies: b.info(rdb, "Stats", "total_net_output_bytes") / largeValue,
		}
	}
	before, began := totals(), time.Now()
	close(start)
	answered.Wait()
	took, after := time.Since(began), totals()
	close(leave)
	check(all.Wait())
	return herdCost{took.Seconds(), after.memory - before.memory, after.commands - before.commands, after.copies - before.copies, after.redisCPU - before.redisCPU}
}
