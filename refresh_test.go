package leasecache_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache"
)

func TestTaggedValueIsServedWhileOneOwnerRefreshes(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		a, b, g := e.client(), e.client(), newGate(t)
		a.get(e.k, returns("v1"))
		a.tag(e.k)
		require.Equal(t, "0", e.entry(e.k)["lockUntil"])
		require.LessOrEqual(t, e.pttl(e.k), 10*time.Second)

		refresh := g.before(func(ctx context.Context) (string, error) { return "v2", ctx.Err() })
		ctx, leave := context.WithCancel(t.Context())
		require.Equal(t, "v1", a.startWith(ctx, e.k, refresh).get())
		leave() // the refresh outlives its request
		g.reached()
		var stale bool
		for _, c := range []*client{a, b} {
			require.Equal(t, "v1", c.get(e.k, refresh, leasecache.ReportStale(&stale)))
			require.True(t, stale)
		}
		g.open()
		e.awaitFresh(e.k, "v2")
		require.Equal(t, "v2", b.get(e.k, unused, leasecache.ReportStale(&stale)))
		require.False(t, stale)
		require.EqualValues(t, 1, g.passes.Load())
		require.Greater(t, e.pttl(e.k), ttl/2)
	})
}

func TestStalenessEndsDelayAfterTheFirstTag(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		const delay = 150 * time.Millisecond
		short, long := e.client(leasecache.WithDelay(delay)), e.client(leasecache.WithDelay(time.Hour))
		for _, pair := range [][2]*client{{short, long}, {long, short}} {
			writer, reader := pair[0], pair[1]
			reader.get(e.k, returns("v1"), leasecache.Strong())
			writer.tag(e.k)
			for first := time.Now(); time.Since(first) < delay+5*time.Millisecond; {
				_ = reader.err(e.k, fails(errDB)) // a refresh that fails, and keeps the key alive
				writer.tag(e.k)
			}
			require.ErrorIs(t, reader.err(e.k, fails(errDB)), errDB)
		}
	})
}

func TestZeroDelayServesNothingStale(t *testing.T) {
	e := simple(t)
	c := e.client(leasecache.WithDelay(0))
	for _, value := range []string{"v1", "v2"} {
		require.Equal(t, value, c.get(e.k, returns(value)))
		c.tag(e.k)
	}
}

func TestRefreshesAreBounded(t *testing.T) {
	e := simple(t)
	c, keys, g := e.client(leasecache.WithMaxRefreshes(2)), e.keys(5), newGate(t)
	c.startBatch(keys, echo("")).get()
	c.tag(keys...)
	for _, key := range keys {
		require.Equal(t, key, c.get(key, g.before(returns("new"))))
	}
	g.reached()
	g.reached()
	g.open()
	e.awaitFresh(keys[0], "new")
	e.awaitFresh(keys[1], "new")
	require.NoError(t, c.Close())
	require.EqualValues(t, 2, g.passes.Load())
}

func TestFailingRefreshIsLoggedAndBacksOff(t *testing.T) {
	e := simple(t)
	c := e.client(leasecache.WithDelay(time.Hour))
	c.get(e.k, returns("v1"))
	c.tag(e.k)
	attempts := make(chan time.Time, 1024)
	until(t, func() bool {
		require.Equal(t, "v1", c.get(e.k, func(context.Context) (string, error) {
			attempts <- time.Now()
			return "", errDB
		}))
		return len(attempts) >= 3
	})
	first, second, third := <-attempts, <-attempts, <-attempts
	require.GreaterOrEqual(t, second.Sub(first), 95*time.Millisecond)
	require.GreaterOrEqual(t, third.Sub(second), 195*time.Millisecond)
	require.Contains(t, c.log(), errDB.Error())
	require.Equal(t, "v2", c.get(e.k, returns("v2"), leasecache.Strong()), "a caller that waits is not held back")
}

func TestHotEntryIsRefreshedAheadOfExpiry(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		c, g := e.client(leasecache.WithRefreshAhead(0.999999)), newGate(t)
		c.get(e.k, returns("v1"))
		until(t, func() bool {
			var stale bool
			require.Equal(t, "v1", c.get(e.k, g.before(returns("v2")), leasecache.ReportStale(&stale)))
			require.False(t, stale)
			return g.passes.Load() > 0
		})
		require.Equal(t, "v1", e.client(strong).get(e.k, unused), "the entry stays fresh meanwhile")
		g.open()
		e.awaitFresh(e.k, "v2")
	})
}

func TestTagRevokesARefreshAhead(t *testing.T) {
	e := simple(t)
	c, g := e.client(leasecache.WithRefreshAhead(0.999999)), newGate(t)
	c.get(e.k, returns("v1"))
	var row atomic.Pointer[string]
	row.Store(new("v1"))
	slow := func(context.Context) (string, error) {
		defer g.pass()
		return *row.Load(), nil
	}
	until(t, func() bool { return c.get(e.k, slow) == "v1" && g.passes.Load() > 0 })
	row.Store(new("v2"))
	c.tag(e.k)
	g.open()
	c.await(leasecache.EventRefusedFill, 1)
	require.Equal(t, "v2", c.get(e.k, returns("v2"), leasecache.Strong()))
}

func TestHitsStayOnePlainReadWithTimesInTheEntry(t *testing.T) {
	e := simple(t)
	c := e.client(leasecache.WithRefreshAhead(0.1), leasecache.WithStaleIfError(time.Hour))
	c.get(e.k, returns("v"))
	require.Equal(t, []string{"hmget"}, c.commands(e.k, func() { c.get(e.k, unused) }))
}

// expire leaves an expired value under key.
func expire(c *client, key, value string) {
	_, err := c.FetchContext(context.Background(), key, time.Millisecond, returns(value))
	require.NoError(c.t, err)
	elapse(time.Millisecond)
}

func TestExpiredValueStandsInForAFailedLoad(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		c := e.client(leasecache.WithStaleIfError(time.Hour))
		expire(c, e.k, "v1")
		var stale bool
		require.Equal(t, "v1", c.get(e.k, fails(errDB), leasecache.ReportStale(&stale)))
		require.True(t, stale)
		require.ErrorIs(t, c.err(e.k, fails(errDB), leasecache.Strong()), errDB)
		require.ErrorIs(t, e.client().err(e.k, fails(errDB)), errDB)
		require.Equal(t, "v2", c.get(e.k, returns("v2")))
	})
}

func TestExpiredValueIsBoundByItsGraceAndByDelay(t *testing.T) {
	e := simple(t)
	const bound = 20 * time.Millisecond
	brief := e.client(leasecache.WithStaleIfError(bound))
	expire(brief, e.key("grace"), "v1")
	f, g := brief.hold(e.key("grace"), fails(errDB))
	elapse(bound)
	g.open()
	require.ErrorIs(t, f.wait(), errDB)

	c := e.client(leasecache.WithStaleIfError(time.Hour), leasecache.WithDelay(bound))
	for key, tag := range map[string]func(){
		e.key("key"):   func() { c.tag(e.key("key")) },
		e.key("group"): func() { require.NoError(t, c.TagGroups(t.Context(), e.prefix)) },
	} {
		_, err := c.FetchContext(t.Context(), key, time.Millisecond, returns("v1"), leasecache.InGroups(e.prefix))
		require.NoError(t, err)
		elapse(time.Millisecond)
		f, g = c.hold(key, fails(errDB))
		tag()
		elapse(bound)
		g.open()
		require.ErrorIs(t, f.wait(), errDB, key)
	}
}

func TestSoftTimeoutServesTheExpiredValueAndTheLoadGoesOn(t *testing.T) {
	e := simple(t)
	c := e.client(leasecache.WithStaleIfError(time.Hour), leasecache.WithSoftTimeout(10*time.Millisecond))
	expire(c, e.k, "v1")
	f, g := c.hold(e.k, returns("v2"))
	require.Equal(t, "v1", f.get())
	g.open()
	e.awaitFresh(e.k, "v2")
}

func TestTagNeverLengthensAnEntrysLife(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		c := e.client(leasecache.WithDelay(2 * ttl))
		c.get(e.k, returns("v1"))
		c.tag(e.k)
		require.LessOrEqual(t, e.pttl(e.k), ttl)
		require.Equal(t, "v1", c.get(e.k, fails(errDB)))
		require.Less(t, c.await(leasecache.EventStaleHit, 1)[0].Duration, time.Minute)
	})
}
