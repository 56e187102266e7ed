package leasecache_test

import (
	"context"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache"
)

// register reads and writes one number. An input of 0 is a read.
var register = porcupine.Model{
	Init: func() any { return int64(0) },
	Step: func(state, input, output any) (bool, any) {
		if input != int64(0) {
			return true, input
		}
		return output == state, state
	},
}

// dawdle mostly does next to nothing and now and then pauses for long. Even
// pauses would keep operations in step and hide the races.
func dawdle(rng *rand.Rand) func() {
	pause := time.Duration(rng.IntN(300)) * time.Microsecond
	if rng.IntN(10) < 3 {
		pause = time.Duration(3+rng.IntN(20)) * time.Millisecond
	}
	return func() { time.Sleep(pause) }
}

// history has two writers change one row while each client reads it from two
// goroutines. write wraps a commit.
func history(t *testing.T, key string, clients []*client, write func(c *client, commit func()) error, opts ...leasecache.FetchOption) []porcupine.Operation {
	var row, versions, clock atomic.Int64
	var mu sync.Mutex
	var ops []porcupine.Operation
	record := func(id int, input int64, do func() int64) {
		op := porcupine.Operation{ClientId: id, Input: input, Call: clock.Add(1)}
		op.Output = do()
		op.Return = clock.Add(1)
		mu.Lock()
		defer mu.Unlock()
		ops = append(ops, op)
	}
	var writers, readers sync.WaitGroup
	var written atomic.Bool
	for id := range 2 + 2*len(clients) {
		c, rng := clients[id%len(clients)], rand.New(rand.NewPCG(1, uint64(id)))
		if id < 2 {
			writers.Go(func() {
				for range 100 {
					dawdle(rng)()
					version, beforeTag := versions.Add(1), dawdle(rng)
					record(id, version, func() int64 {
						assert.NoError(t, write(c, func() { row.Store(version); beforeTag() }))
						return 0
					})
				}
			})
			continue
		}
		readers.Go(func() {
			for ; !written.Load(); time.Sleep(time.Duration(rng.IntN(4000)) * time.Microsecond) {
				before, after := dawdle(rng), dawdle(rng)
				record(id, 0, func() int64 {
					text, err := c.FetchContext(context.Background(), key, ttl, func(context.Context) (string, error) {
						before()
						defer after()
						return strconv.FormatInt(row.Load(), 10), nil
					}, opts...)
					assert.NoError(t, err)
					n, _ := strconv.ParseInt(text, 10, 64)
					return n
				})
			}
		})
	}
	writers.Wait()
	written.Store(true)
	readers.Wait()
	return ops
}

func requireLinearizable(t *testing.T, ops []porcupine.Operation) {
	require.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(register, ops, patience))
}

func TestStrongReadsAreLinearizableWithTags(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		clients := []*client{e.client(strong), e.client(strong), e.client(strong)}
		requireLinearizable(t, history(t, e.k, clients, func(c *client, commit func()) error {
			commit()
			return c.TagAsDeleted(e.k)
		}))
	})
}

func TestStrongReadsAreLinearizableWithGroups(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		clients := []*client{e.client(strong), e.client(strong), e.client(strong)}
		requireLinearizable(t, history(t, e.k, clients, func(c *client, commit func()) error {
			commit()
			return c.TagGroups(t.Context(), e.prefix)
		}, leasecache.InGroups(e.prefix)))
	})
}

func updating(key string) func(*client, func()) error {
	return func(c *client, commit func()) error {
		return c.Update(context.Background(), []string{key}, func(context.Context) error { commit(); return nil })
	}
}

func TestUpdateIsLinearizableWhenSomeReadersBypassTheCache(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		wait := leasecache.WithMaxWait(3 * time.Millisecond)
		clients := []*client{e.client(strong, wait), e.client(strong, wait), e.client(strong, leasecache.WithMode(leasecache.ModeReadsOff))}
		requireLinearizable(t, history(t, e.k, clients, updating(e.k)))
	})
}
