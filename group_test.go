package leasecache_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache"
)

func (c *client) tagGroup(group string) {
	c.t.Helper()
	require.NoError(c.t, c.TagGroups(context.Background(), group))
}

func TestGroupTagReachesItsMembersOnlyAndTouchesNone(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		c, k := e.client(strong), e.keys(3)
		red, blue := e.key("red"), e.key("blue")
		c.get(k[0], returns("v1"), leasecache.InGroups(red))
		c.get(k[1], returns("v1"), leasecache.InGroups(blue), leasecache.InGroups(red))
		c.get(k[2], returns("v1"), leasecache.InGroups(blue))
		require.Empty(t, c.commands(k[0], func() { c.tagGroup(red) }))
		require.Equal(t, "v2", c.get(k[0], returns("v2"), leasecache.InGroups(red)))
		require.Equal(t, "v2", c.get(k[1], returns("v2")), "a reader need not know the groups")
		require.Equal(t, "v1", c.get(k[2], unused, leasecache.InGroups(blue)))
		require.Equal(t, "v2", c.get(k[0], unused, leasecache.InGroups(red)))
		require.GreaterOrEqual(t, e.pttl("__leasecache:group:"+red), e.pttl(k[0]))
	})
}

func TestGroupTagFencesLoadsInFlight(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		c, in := e.client(strong), leasecache.InGroups(e.prefix)
		slow, g := c.hold(e.k, returns("v1"), in)
		e.client().tagGroup(e.prefix)
		late := c.start(e.k, returns("v2"), in)
		c.await(leasecache.EventMiss, 2)
		g.open()
		require.Equal(t, "v1", slow.get())
		require.Equal(t, "v2", late.get())
	})
}

func TestGroupTagFencesABackgroundRefresh(t *testing.T) {
	e := simple(t)
	c, in := e.client(), leasecache.InGroups(e.prefix)
	c.get(e.k, returns("v1"), in)
	c.tagGroup(e.prefix)
	stale, g := c.hold(e.k, returns("v2"), in)
	require.Equal(t, "v1", stale.get())
	c.tagGroup(e.prefix)
	g.open()
	e.awaitFresh(e.k, "v2")
	require.Equal(t, "v3", c.get(e.k, returns("v3"), in, leasecache.Strong()))
}

func TestGroupStalenessEndsDelayAfterTheFirstTag(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		const delay = 30 * time.Millisecond
		c, in := e.client(leasecache.WithDelay(delay)), leasecache.InGroups(e.prefix)
		for _, tagger := range []*client{c, e.client()} {
			c.get(e.k, returns("v1"), in, leasecache.Strong())
			tagger.tagGroup(e.prefix)
			elapse(delay)
			tagger.tagGroup(e.prefix)
			require.ErrorIs(t, c.err(e.k, fails(errDB), in), errDB)
		}
	})
}

func TestLosingAGroupRevivesNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		c, in := e.client(), leasecache.InGroups(e.prefix)
		c.get(e.k, returns("v1"), in)
		c.tagGroup(e.prefix)
		require.EqualValues(t, 1, e.rdb.Del(t.Context(), "__leasecache:group:"+e.prefix).Val())
		c.get(e.key("other"), returns("makes the group again"), in)
		require.Equal(t, "v2", c.get(e.k, returns("v2"), in))
	})
}

func TestEntryThatLacksTheCallersGroupIsReloaded(t *testing.T) {
	e := simple(t)
	c := e.client()
	c.get(e.k, returns("ungrouped"))
	require.Equal(t, "grouped", c.get(e.k, returns("grouped"), leasecache.InGroups(e.prefix)))
}

func TestGroupTagWithoutRedisClockServesNothingStale(t *testing.T) {
	_, e := ownRedis(t)
	c, in := e.client(leasecache.WithDelay(time.Hour)), leasecache.InGroups("g")
	c.get(e.k, returns("v1"), in)
	require.NoError(t, e.rdb.Do(t.Context(), "acl", "setuser", "default", "-time").Err())
	c.tagGroup("g")
	require.Equal(t, "v2", c.get(e.k, returns("v2"), in), "its age would be a difference of two callers' clocks")
}
