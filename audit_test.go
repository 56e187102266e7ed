package leasecache_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache"
)

func auditing(grace time.Duration, found chan<- string) leasecache.Option {
	return leasecache.WithAudit(leasecache.Audit{Share: 1, PerSecond: 1e6, Grace: grace, OnMismatch: func(key string) { found <- key }})
}

func TestAuditCatchesAndRepairsAMissingTag(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		found := make(chan string, 8)
		c := e.client(strong, auditing(time.Millisecond, found))
		c.get(e.k, returns("secret-1"))
		// The row changes, and the writer forgets to tag.
		require.Equal(t, "secret-1", c.get(e.k, returns("secret-2")))
		require.Equal(t, e.k, receive(t, found))
		require.Equal(t, "secret-2", c.get(e.k, returns("secret-2")))
		require.EqualValues(t, 1, c.Stats().AuditMismatches)
		require.Contains(t, c.log(), e.k)
		require.NotContains(t, c.log(), "secret")
	})
}

func TestAuditKeepsQuietIfTheEntryWasTaggedMeanwhile(t *testing.T) {
	e := simple(t)
	writer, in := e.client(strong), leasecache.InGroups(e.prefix)
	for name, meanwhile := range map[string]func(key string){
		"tag":                         func(key string) { writer.tag(key) },
		"group":                       func(string) { writer.tagGroup(e.prefix) },
		"tag and the same value back": func(key string) { writer.tag(key); writer.get(key, returns("v1"), in) },
	} {
		found, key := make(chan string, 8), e.key(name)
		c := e.client(auditing(time.Millisecond, found))
		c.get(key, returns("v1"), in)
		_, g := c.hold(key, returns("v2"), in)
		meanwhile(key)
		g.open()
		// A key is checked once at a time, so a second check means the first has ended.
		until(t, func() bool {
			writer.get(key, returns("v1"), in)
			c.get(key, returns("v1"), in)
			return c.Stats().Audits > 1
		})
		require.Empty(t, found, name)
	}
}

func TestAuditRaisesNoFalseAlarmUnderHeavyWrites(t *testing.T) {
	e := simple(t)
	found := make(chan string, 1024)
	const grace = 2 * time.Second
	clients := []*client{e.client(strong, auditing(grace, found)), e.client(strong, auditing(grace, found))}
	for clients[0].Stats().Audits == 0 {
		e.client().tag(e.k)
		history(t, e.k, clients, func(c *client, commit func()) error {
			commit()
			return c.TagAsDeleted(e.k)
		})
	}
	elapse(grace + grace/10)
	require.Empty(t, found)
}

func TestAuditObeysItsRate(t *testing.T) {
	e := simple(t)
	c, keys := e.client(leasecache.WithAudit(leasecache.Audit{Share: 1, PerSecond: 0.001})), e.keys(50)
	for range 2 {
		c.startBatch(keys, echo("")).get()
	}
	c.await(leasecache.EventAudit, 1)
	require.NoError(t, c.Close())
	require.EqualValues(t, 2, c.Stats().Loads)
}

func TestObserverWrapsLoadsAndSeesFamilies(t *testing.T) {
	e := simple(t)
	type spanKey struct{}
	type ended struct {
		leasecache.Load
		err error
	}
	loads := make(chan ended, 2)
	c := e.client(leasecache.WithFamily(e.prefix), leasecache.WithObserver(leasecache.Observer{
		Load: func(ctx context.Context, l leasecache.Load) (context.Context, func(error)) {
			return context.WithValue(ctx, spanKey{}, "span"), func(err error) { loads <- ended{l, err} }
		},
	}))
	require.Equal(t, "span", c.get(e.k, func(ctx context.Context) (string, error) { return ctx.Value(spanKey{}).(string), nil }))
	require.Equal(t, ended{leasecache.Load{Family: e.prefix, Keys: 1}, nil}, receive(t, loads))
	c.tag(e.k)
	elapse(20 * time.Millisecond)
	c.get(e.k, fails(errDB))
	require.Equal(t, ended{leasecache.Load{Family: e.prefix, Keys: 1, Background: true}, errDB}, receive(t, loads))

	stale := c.await(leasecache.EventStaleHit, 1)[0]
	require.Equal(t, []string{"stale_hit", e.prefix, e.k}, []string{stale.Kind.String(), stale.Family, stale.Key})
	require.GreaterOrEqual(t, stale.Duration, 10*time.Millisecond)
	require.Equal(t, "audit_mismatch", leasecache.EventAuditMismatch.String())
}
