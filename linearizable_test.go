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

// dawdle mostly does nothing and now and then pauses for long. Even pauses would
// keep operations in step and hide the races.
func dawdle(rng *rand.Rand) func() {
	var pause time.Duration
	switch n := rng.IntN(100); {
	case n < 8:
		pause = time.Duration(5+rng.IntN(25)) * time.Millisecond
	case n < 30:
		pause = time.Duration(rng.IntN(500)) * time.Microsecond
	}
	return func() { time.Sleep(pause) }
}

// history runs readers and writers of one row through clients. write wraps a commit.
func history(t *testing.T, key string, clients []*client, write func(c *client, commit func()) error, opts ...leasecache.FetchOption) []porcupine.Operation {
	var row, versions, clock atomic.Int64
	var mu sync.Mutex
	var ops []porcupine.Operation
	var workers sync.WaitGroup
	for id := range 3 * len(clients) {
		c, rng := clients[id%len(clients)], rand.New(rand.NewPCG(1, uint64(id)))
		workers.Go(func() {
			for range 60 {
				before, after := dawdle(rng), dawdle(rng)
				op := porcupine.Operation{ClientId: id, Input: int64(0), Call: clock.Add(1)}
				if rng.IntN(5) == 0 {
					version := versions.Add(1)
					op.Input = version
					assert.NoError(t, write(c, func() { before(); row.Store(version); after() }))
				} else {
					text, err := c.FetchContext(context.Background(), key, ttl, func(context.Context) (string, error) {
						before()
						defer after()
						return strconv.FormatInt(row.Load(), 10), nil
					}, opts...)
					assert.NoError(t, err)
					op.Output, _ = strconv.ParseInt(text, 10, 64)
				}
				op.Return = clock.Add(1)
				mu.Lock()
				ops = append(ops, op)
				mu.Unlock()
			}
		})
	}
	workers.Wait()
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
