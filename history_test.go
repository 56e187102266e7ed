package leasecache_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/internal/testserver"
)

// A snapshot lets a test take a server back in time, as a crash does.
type snapshot struct {
	e      *env
	server *testserver.Redis
}

func save(e *env, server *testserver.Redis) snapshot {
	require.NoError(e.t, direct(e.t, server).Save(e.t.Context()).Err())
	return snapshot{e, server}
}

func (s snapshot) restore() {
	s.server.Kill()
	require.NoError(s.e.t, s.server.Restart())
	until(s.e.t, func() bool { return direct(s.e.t, s.server).Exists(s.e.t.Context(), s.e.k).Err() == nil })
}

func TestNothingFromBeforeARestartIsBelieved(t *testing.T) {
	server, e := ownRedis(t)
	c, k, ctx := e.client(strong), e.keys(6), t.Context()
	c.startBatch(k[:2], echo("old")).get()
	c.get(k[2], returns("old"), leasecache.InGroups("g"))
	c.get(k[3], c.from(k[0], unused))
	c.set(k[4], "old", 1)
	slow, g := c.hold(k[5], returns("old"))
	saved := save(e, server)
	writer := e.client()
	writer.tag(k...)
	writer.tagGroup("g")
	writer.set(k[4], "v3", 3)
	require.NoError(t, writer.Close())
	saved.restore()

	g.open()
	slow.get()
	require.NotContains(t, e.entry(k[5]), "value", "a lease from before cannot fill")
	require.Equal(t, leasecache.EntryTagged, e.client().inspect(k[1]).State)
	stored, err := c.SetVersioned(ctx, k[4], "v2", 2, ttl)
	require.NoError(t, err)
	require.False(t, stored)

	late := e.client(strong)
	want, _ := echo("new")(ctx, k)
	require.Equal(t, want, late.startBatch(k, echo("new")).get())
	require.Equal(t, want, c.startBatch(k, echo("not cached")).get())
	require.EqualValues(t, 4, late.Stats().Distrusted)
	require.Equal(t, server.Addr, c.await(leasecache.EventHistoryChange, 1)[0].Node)
	require.EqualValues(t, 1, c.Stats().HistoryChanges)
}

func TestEventualEntryFromBeforeARestartIsStaleWhileItIsRefreshed(t *testing.T) {
	server, e := ownRedis(t)
	e.client().get(e.k, returns("old"))
	save(e, server).restore()
	c, g := e.client(), newGate(t)
	for range 3 {
		var stale bool
		require.Equal(t, "old", c.get(e.k, g.before(returns("new")), leasecache.ReportStale(&stale)))
		require.True(t, stale)
		require.LessOrEqual(t, e.pttl(e.k), 10*time.Second)
	}
	g.open()
	e.awaitFresh(e.k, "new")
	require.EqualValues(t, 1, g.passes.Load())
}

func TestOnlyLosslessFailoverKeepsEntriesWarm(t *testing.T) {
	server, e := ownRedis(t)
	k := e.keys(2)
	require.NoError(t, e.rdb.HSet(t.Context(), k[0], "value", "unstamped").Err())
	c := e.client(strong)
	require.Equal(t, "unstamped", c.get(k[0], unused))
	require.EqualValues(t, 1, c.Stats().Hits)
	require.EqualValues(t, -1, e.pttl(k[0]))
	c.get(k[1], returns("stamped"))
	save(e, server).restore()
	for _, key := range k {
		require.NoError(t, e.client(strong, leasecache.WithLosslessFailover(true)).err(key, unused))
		require.ErrorIs(t, e.client(strong).err(key, unused), errLoaded)
	}
}

func TestOneShardsRestartOutdatesOnlyWhatRestsOnIt(t *testing.T) {
	cluster, e := ownCluster(t, 0)
	node, err := cluster.PrimaryFor(e.k)
	require.NoError(t, err)
	var elsewhere []string
	var group string
	for _, name := range e.keys(40) {
		if at, _ := cluster.PrimaryFor(name); at != node {
			elsewhere = append(elsewhere, name)
		}
		if at, _ := cluster.PrimaryFor("__leasecache:group:" + name); at == node {
			group = name
		}
	}
	c, in := e.client(strong), leasecache.InGroups(group)
	c.get(elsewhere[0], returns("warm"))
	c.get(elsewhere[1], c.from(e.k, returns("old")))
	c.get(elsewhere[2], returns("old"), in)
	save(e, node).restore()

	late := e.client(strong)
	until(t, func() bool { _, err := late.Inspect(t.Context(), e.k); return err == nil })
	require.Equal(t, "warm", late.get(elsewhere[0], unused))
	require.Equal(t, "<new>", late.get(elsewhere[1], late.from(e.k, returns("new"))))
	require.Equal(t, "new", late.get(elsewhere[2], returns("new"), in))
	require.Equal(t, "new", late.get(elsewhere[2], unused, in))
}

// A reader fills the new primary with a row from before a write, whose tag the old one took.
func TestWriterSendsItsTagsAgainToANewPrimary(t *testing.T) {
	server, e := ownRedis(t)
	writer, g := e.client(), newGate(t)
	saved := save(e, server)
	writer.hook(func(ctx context.Context, cmds []redis.Cmder, send redis.ProcessPipelineHook) error {
		if cmds[0].Name() == "info" { // it looks at its node
			g.pass()
		}
		return send(ctx, cmds)
	})
	writer.tag(e.k)
	g.reached()
	saved.restore()
	reader := e.client(strong)
	reader.get(e.k, returns("old"))
	g.open()
	require.Equal(t, e.k, writer.await(leasecache.EventResentTag, 1)[0].Key)
	require.Equal(t, "new", reader.get(e.k, returns("new")))
}

func TestWriterAfterARestartWaitsForCopiesThatRedisForgot(t *testing.T) {
	server, e := ownRedis(t)
	require.NoError(t, e.rdb.Do(t.Context(), "acl", "setuser", "deaf", "on", ">deaf", "~*", "+@all", "-@pubsub").Err())
	lease := leasecache.WithLocalLease(2 * time.Second)
	earlier := e.client(strong, local, lease)
	earlier.copyOf(e.k, "old")
	require.NoError(t, earlier.Close())
	saved := save(e, server)

	c := newEnv(t, clientsOf(redis.Options{Addr: server.Addr, Username: "deaf", Password: "deaf"})).client(strong, local, lease)
	c.copyOf(e.k, "old")
	c.cut()
	saved.restore()
	e.client().tag(e.k)
	require.Equal(t, "new", c.get(e.k, returns("new")))
}

func TestGenerationsNeverRepeat(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		c, ctx, in, group := e.client(strong), t.Context(), leasecache.InGroups(e.prefix), "__leasecache:group:"+e.prefix
		c.get(e.key("first"), returns("v"), in)
		replica := e.entry(group)
		c.tagGroup(e.prefix)
		c.get(e.k, returns("old"), in)
		require.NoError(t, e.rdb.HSet(ctx, group, replica).Err()) // a failover that nobody can see
		c.tagGroup(e.prefix)
		require.Equal(t, "new", c.get(e.k, returns("new"), in))
	})
}

func TestTagThatOnlyTheReplicasLackIsNotRepeatedWhileTheyAreAway(t *testing.T) {
	server, e := ownRedis(t)
	replica := own(t, server.StartReplica)
	c, reader := e.client(leasecache.WithWaitReplicas(1, 50*time.Millisecond)), e.client(strong)
	replica.Pause()
	require.ErrorIs(t, c.TagAsDeleted(e.k), leasecache.ErrTooFewReplicas)
	reader.get(e.k, returns("v"))
	waits := make(chan struct{}, 1024)
	c.hook(func(ctx context.Context, cmds []redis.Cmder, send redis.ProcessPipelineHook) error {
		if slices.ContainsFunc(cmds, hasArg("wait")) {
			waits <- struct{}{}
		}
		return send(ctx, cmds)
	})
	for range 3 {
		receive(t, waits)
	}
	require.Equal(t, "v", reader.get(e.k, unused))
	replica.Resume()
	until(t, func() bool { return c.Stats().PendingTags == 0 })
}

func TestTagThatOnlyThePrimaryHadIsOwedToItsSuccessor(t *testing.T) {
	server, e := ownRedis(t)
	lossless := leasecache.WithLosslessFailover(true)
	c := e.client(strong, lossless, leasecache.WithWaitReplicas(1, time.Millisecond))
	c.get(e.k, returns("old"))
	saved := save(e, server)
	retries := newGate(t)
	c.hook(func(ctx context.Context, cmds []redis.Cmder, send redis.ProcessPipelineHook) error {
		if slices.ContainsFunc(cmds, hasArg("exists")) && slices.ContainsFunc(cmds, hasArg("wait")) {
			retries.pass()
		}
		return send(ctx, cmds)
	})
	require.ErrorIs(t, c.TagAsDeleted(e.k), leasecache.ErrTooFewReplicas)
	saved.restore()

	require.Equal(t, "new", c.get(e.k, returns("new")), "this read is the first to meet the new node")
	retries.open()
	until(t, func() bool { return e.entry(e.k)["lockUntil"] != "" }) // though it has no replica either
}

func TestCloseSendsAnUnreplicatedTagToTheSuccessorThatItFinds(t *testing.T) {
	server, e := ownRedis(t)
	c := e.client(strong, leasecache.WithLosslessFailover(true), leasecache.WithWaitReplicas(1, time.Millisecond))
	c.get(e.k, returns("old"))
	saved := save(e, server)
	require.ErrorIs(t, c.TagAsDeleted(e.k), leasecache.ErrTooFewReplicas)
	require.NoError(t, c.SetMode(leasecache.ModeReadsOff))
	require.NoError(t, c.SetMode(leasecache.ModeOff)) // so that no retry finds it first
	saved.restore()
	require.NoError(t, c.SetMode(leasecache.ModeReadsOff))

	require.ErrorIs(t, c.Close(), leasecache.ErrTagFailed, "it has no replica either")
	require.Contains(t, e.entry(e.k), "lockUntil")
}
