package pipe

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
	"github.com/stretchr/testify/require"
)

// A link relays connections to a server, and lets a test meddle with the replies.
type link struct {
	addr  string
	conns atomic.Int64
}

func newLink(t *testing.T, upstream string, meddle func(reply []byte) []byte) *link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	l := &link{addr: listener.Addr().String()}
	relay := func(from, to net.Conn, meddle func([]byte) []byte) {
		defer from.Close()
		defer to.Close()
		for chunk := make([]byte, 64<<10); ; {
			n, err := from.Read(chunk)
			if err != nil {
				return
			}
			if _, err := to.Write(meddle(chunk[:n])); err != nil {
				return
			}
		}
	}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			l.conns.Add(1)
			if server, err := net.Dial("tcp", upstream); err == nil {
				go relay(client, server, func(request []byte) []byte { return request })
				go relay(server, client, meddle)
			}
		}
	}()
	return l
}

// stallLarge holds back large replies until the result is called.
func stallLarge(t *testing.T, stalled chan<- struct{}) (meddle func([]byte) []byte, release func()) {
	released := make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	return func(reply []byte) []byte {
		if strings.Contains(string(reply), "vvvv") {
			select {
			case stalled <- struct{}{}:
			default:
			}
			<-released
		}
		return reply
	}, release
}

func store(t *testing.T, addr string, size int, keys ...string) {
	for _, key := range keys {
		require.NoError(t, connect(t, addr).HSet(t.Context(), key, "value", strings.Repeat("v", size)).Err())
	}
}

func TestSlowRepliesHoldUpNoSmallCall(t *testing.T) {
	server := startRedis(t)
	store(t, server.Addr, 1<<20, "0", "1", "2", "3", "4")
	stalled := make(chan struct{}, 1)
	meddle, release := stallLarge(t, stalled)
	r := newRig(t, connect(t, newLink(t, server.Addr, meddle).addr), func(cfg *Config) { cfg.Timeout = time.Hour })
	var slow []*Ticket
	for i := range 5 {
		slow = append(slow, r.Start([]Call{get(fmt.Sprint(i))}, false))
		<-stalled
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	requireEchoes(ctx, t, r.Pipe)
	release()
	for _, ticket := range slow {
		require.NoError(t, ticket.Wait(ctx))
	}
	require.Equal(t, laneLarge, r.laneFor([]Call{get("0")}, false).kind, "the size is remembered")
	require.Zero(t, r.laneFor([]Call{{Key: "0", Args: []any{"del", "0"}}}, false).kind)
}

func TestASlowTransferIsNotASilentNode(t *testing.T) {
	const timeout = time.Second
	server := startRedis(t)
	store(t, server.Addr, 5<<20, "large")
	store(t, server.Addr, 4, "stuck")
	meddle, release := stallLarge(t, nil)
	addr := newLink(t, server.Addr, meddle).addr
	newSlowRig := func() *rig {
		return newRig(t, redis.NewClient(&redis.Options{Addr: addr, ReadTimeout: patience}), func(cfg *Config) { cfg.Timeout = timeout })
	}

	r := newSlowRig()
	large, rider := []Call{get("large")}, []Call{echo("rider")}
	var transfer, ride *Ticket
	r.gather(func() { transfer, ride = r.Start(large, false), r.Start(rider, false) })
	require.NoError(t, ride.Wait(t.Context()))
	require.Equal(t, "rider", rider[0].Reply, "a small call in the same pipeline is sent again")

	require.ErrorIs(t, newSlowRig().err(get("stuck")), errSilent, "a small reply gets no more time")
	release()
	require.NoError(t, transfer.Wait(t.Context()))
	require.NoError(t, large[0].Err)
	require.Len(t, large[0].Reply, 5<<20)
}

func TestAPipelineTooLargeForGoRedisIsSentAgainInParts(t *testing.T) {
	server := startRedis(t)
	store(t, server.Addr, maxBatchBytes, "a", "b")
	var together atomic.Int64
	rdb := connect(t, server.Addr)
	rdb.AddHook(intercept(func(ctx context.Context, cmds []redis.Cmder, send redis.ProcessPipelineHook) error {
		if len(cmds) < 2 || cmds[0].Name() != "hget" || cmds[1].Name() != "hget" {
			return send(ctx, cmds)
		}
		together.Add(1)
		<-ctx.Done() // it has been weighed
		return os.ErrDeadlineExceeded
	}))
	r := newRig(t, rdb, func(cfg *Config) { cfg.Timeout = 2 * time.Second })
	calls := []Call{get("a"), get("b")}
	require.NoError(t, r.Start(calls, false).Wait(t.Context()))
	require.NoError(t, errors.Join(calls[0].Err, calls[1].Err))
	require.EqualValues(t, 1, together.Load())
}

func TestANodeThatFallsSilentDuringATransferIsNoticed(t *testing.T) {
	server := startRedis(t)
	store(t, server.Addr, 8<<20, "large") // enough for a minute
	meddle, _ := stallLarge(t, nil)
	rdb := redis.NewClient(&redis.Options{Addr: newLink(t, server.Addr, meddle).addr, ReadTimeout: time.Hour})
	r := newRig(t, rdb, func(cfg *Config) { cfg.Timeout = time.Second })
	calls := []Call{get("large")}
	ticket := r.Start(calls, false)
	until(t, func() bool { return r.count("hstrlen") > 0 })
	server.Pause()
	defer server.Resume()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	require.NoError(t, ticket.Wait(ctx))
	require.ErrorIs(t, calls[0].Err, errSilent)
}

func TestASlowHandshakeIsMadeOnce(t *testing.T) {
	l := newLink(t, startRedis(t).Addr, func(reply []byte) []byte { return reply })
	var handshakes atomic.Int64
	r := newRig(t, redis.NewClient(&redis.Options{Addr: l.addr, CredentialsProvider: func() (string, string) {
		handshakes.Add(1)
		time.Sleep(2 * inlineBudget)
		return "", ""
	}}))
	r.calm() // with no connection yet
	for range 200 {
		r.ask("k")
	}
	// A busy host may outlast the inline budget, once a second at most.
	most := 1 + int64(r.now()/inlinePause)
	require.LessOrEqual(t, handshakes.Load(), most)
	require.LessOrEqual(t, l.conns.Load(), 3*most)
}

// go-redis keeps the connections of pipelines apart, so no worker makes the one that this needs.
func TestALoneCommandGetsAConnection(t *testing.T) {
	r := newRig(t, redis.NewClient(&redis.Options{Addr: startRedis(t).Addr}))
	r.ask("k")
	until(t, func() bool {
		r.calm()
		r.front.history.confirm(patience) // or a question would go with it, in a pipeline
		return r.front.lanes[0].tryInline(t.Context(), &Call{Key: "k", Args: []any{"hget", "k", "value"}})
	})
}

func TestDeadlinesHoldWhileGoRedisRelaxesItsTimeouts(t *testing.T) {
	server := startRedis(t)
	var push atomic.Bool
	l := newLink(t, server.Addr, func(reply []byte) []byte {
		if text := string(reply); strings.HasPrefix(text, "-ERR") && strings.Contains(text, "maint_notifications") {
			return []byte("+OK\r\n")
		} else if push.CompareAndSwap(true, false) {
			return []byte(">3\r\n+MIGRATING\r\n:1\r\n:60\r\n" + text)
		}
		return reply
	})
	rdb := redis.NewClient(&redis.Options{Addr: l.addr, MaintNotificationsConfig: &maintnotifications.Config{
		Mode: maintnotifications.ModeEnabled, RelaxedTimeout: 2 * patience,
	}})
	r := newRig(t, rdb)
	r.ask("k")
	push.Store(true)
	require.NoError(t, r.Start([]Call{echo("x")}, false).Wait(t.Context()))
	server.Pause()
	defer server.Resume()
	r.calm()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	began := time.Now()
	_, _, err := r.one(ctx, get("k"), true)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.Less(t, time.Since(began), patience)
	require.False(t, rdb.Options().ContextTimeoutEnabled, "the user's options are left alone")
}

func TestMorePipelinesAreInFlightToADistantNode(t *testing.T) {
	answered, release := make(chan struct{}), make(chan struct{})
	rdb := connect(t, startRedis(t).Addr)
	rdb.AddHook(holding(answered, release))
	rdb.AddHook(onReply(func([]redis.Cmder) { time.Sleep(2 * nearby) }))
	r := newRig(t, rdb)
	for range distanceEvery {
		r.ask("k")
	}
	l := r.front.lanes[0]
	l.mu.Lock()
	l.blocked = true // so that none leaves by overtaking
	l.mu.Unlock()
	defer close(release)
	for range 2 * minWorkers {
		r.Start([]Call{echo("held")}, false)
		select {
		case <-answered:
		case <-time.After(patience):
			t.Fatal("a call waited for those before it")
		}
	}
}

func TestHooksGetACallersValuesOnlyWhileItWaits(t *testing.T) {
	type span struct{}
	seen, release := make(chan any), make(chan struct{})
	rdb := connect(t, startRedis(t).Addr)
	rdb.AddHook(intercept(func(ctx context.Context, cmds []redis.Cmder, send redis.ProcessPipelineHook) error {
		if cmds[0].Name() == "echo" {
			seen <- ctx.Value(span{})
			<-release
			seen <- ctx.Value(span{})
		}
		return send(ctx, cmds)
	}))
	r := newRig(t, rdb)
	ctx, leave := context.WithCancel(context.WithValue(t.Context(), span{}, "parent"))
	calls := []Call{echo("x")}
	ticket := r.StartContext(ctx, calls, false)
	require.Equal(t, "parent", <-seen)
	leave()
	require.Error(t, ticket.Wait(ctx))
	close(release)
	require.Nil(t, <-seen)
	require.NoError(t, ticket.Wait(t.Context()))
	require.Equal(t, "x", calls[0].Reply, "the pipeline outlives its caller")
}
