// Package pipe carries commands to Redis. Concurrent callers share pipelines,
// each Redis node has its own queues, circuit breaker and history, and no caller
// is left blocked on a socket past its deadline.
package pipe

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	errSilent      = errors.New("no reply within the Redis timeout")
	errBreakerOpen = errors.New("circuit breaker is open")
	errAbandoned   = errors.New("the caller left before the command was sent")
)

// ShortfallError reports a write that too few replicas acknowledged in time.
// The primary has it, and the call has its Reply.
type ShortfallError struct{ Got int }

func (e *ShortfallError) Error() string { return fmt.Sprintf("%d replicas acknowledged", e.Got) }

// Config holds the settings of a Pipe. Its functions may be nil, and must not
// wait for a call.
type Config struct {
	Timeout     time.Duration // how long a node may be silent
	Replicas    int           // how many replicas a durable call waits for
	ReplicaWait time.Duration
	Probe       []any       // a write that changes nothing, with its key second; a replica refuses it
	Silenced    func() bool // reports that dead nodes must not be probed now
	OnBreaker   func(node string, open bool, cause error)

	// OnHistory is called when a node's history changes, before any call is
	// answered with the new one. A cluster node that has taken another's place
	// counts as a change.
	OnHistory func(node string)

	// OnBlind is called once for a node whose history cannot be read.
	OnBlind func(node string, cause error)
}

// Pipe sends calls through one go-redis client.
type Pipe struct {
	cfg     Config
	born    time.Time
	rdb     redis.UniversalClient
	cluster *cluster // nil unless rdb is one

	standalone *redis.Client             // nil unless rdb is one, or wraps one
	lone       *redis.Client             // nil unless rdb is one
	loneHooks  *atomic.Pointer[hookList] // lone's, if they can be seen
	view       atomic.Pointer[briefView]
	inlineFrom atomic.Int64

	// front serves a client that is not a cluster. For a cluster it holds calls
	// until the slot map has loaded, since asking for a key's node would block.
	front *node

	sizes   replySizes
	tickets sync.Pool // of *Ticket
	senders sync.Pool // of *sender, for inline calls
	open    atomic.Int64
	closing chan struct{}
}

// New returns a Pipe. It starts goroutines only when it is used.
func New(rdb redis.UniversalClient, cfg Config) *Pipe {
	p := &Pipe{cfg: cfg, born: time.Now(), rdb: rdb, closing: make(chan struct{})}
	name := "redis"
	inner, multiplexed := Unwrap(rdb)
	if multiplexed {
		p.rdb = inner // WAIT would block a connection that others share
	}
	switch client := inner.(type) {
	case *redis.ClusterClient:
		p.cluster = newCluster(p, client)
	case *redis.Client:
		name, p.standalone = client.Options().Addr, client
		if p.lone, _ = p.rdb.(*redis.Client); p.lone != nil {
			p.loneHooks = hooksOf(client)
		}
	}
	p.front = newNode(p, name)
	p.tickets.New = func() any { return &Ticket{done: make(chan struct{}, 1), pool: &p.tickets} }
	p.senders.New = func() any { return &sender{home: p.front, inline: true} }
	return p
}

// Close ends the Pipe's goroutines. A call made afterwards still runs, on a
// goroutine that ends with it, so that work in progress can clean up.
func (p *Pipe) Close() {
	close(p.closing)
	if p.cluster != nil {
		p.cluster.hangUp()
	}
}

func (p *Pipe) now() time.Duration { return time.Since(p.born) }

// OpenBreakers returns the number of nodes considered down.
func (p *Pipe) OpenBreakers() int64 { return p.open.Load() }

// Sharded reports whether keys may be on different nodes.
func (p *Pipe) Sharded() bool { return p.cluster != nil }

// Node names the node that holds key and reports whether it is considered up.
func (p *Pipe) Node(key string) (name string, up bool) {
	n := p.route(key)
	return n.name, !n.down.Load()
}

// History returns the last answer of the node that holds key; see [Call].
// It is known once that node has answered, or has proved unable to.
func (p *Pipe) History(key string) (history string, known bool) {
	last := p.route(key).history.last.Load()
	if last == nil {
		return "", false
	}
	return last.id, true
}

func (p *Pipe) route(key string) *node {
	if p.cluster == nil || !p.cluster.mapped.Load() {
		return p.front
	}
	if n, err := p.cluster.primary(context.Background(), key); err == nil {
		return n
	}
	return p.front
}

func (p *Pipe) laneFor(run []Call, durable bool) *lane {
	return p.route(run[0].Key).lane(durable, p.sizes.expect(run) >= largeSize)
}

// Start is StartContext for work that has no caller.
func (p *Pipe) Start(calls []Call, durable bool) *Ticket {
	return p.StartContext(context.Background(), calls, durable)
}

// StartContext queues calls and returns at once. Neighbouring calls on one key go
// in one pipeline, in order; otherwise there is no order. A durable call succeeds
// only when Config.Replicas replicas have it.
//
// Only the values of ctx are used: go-redis's hooks get those of one caller in
// each pipeline, so that its span has a parent.
func (p *Pipe) StartContext(ctx context.Context, calls []Call, durable bool) *Ticket {
	t := p.tickets.Get().(*Ticket)
	t.begin(ctx, calls)
	if len(calls) == 0 {
		t.done <- struct{}{}
		return t
	}
	durable = durable && p.cfg.Replicas > 0
	if durable {
		t.waitUntil.Store(int64(p.now() + p.cfg.ReplicaWait))
	}
	bulk := len(calls) > maxBatch

	if runLength(calls) == len(calls) {
		p.laneFor(calls, durable).enqueue(bulk, calls)
	} else {
		p.distribute(calls, durable, bulk)
	}
	return t
}

// distribute queues calls on several keys, taking each lane's lock once.
func (p *Pipe) distribute(calls []Call, durable, bulk bool) {
	byLane := map[*lane][][]Call{}
	var lanes []*lane
	for len(calls) > 0 {
		run := calls[:runLength(calls)]
		calls = calls[len(run):]
		l := p.laneFor(run, durable)
		if byLane[l] == nil {
			lanes = append(lanes, l)
		}
		byLane[l] = append(byLane[l], run)
	}
	for _, l := range lanes {
		l.enqueue(bulk, byLane[l]...)
	}
}

// One runs one call that is not durable. It is StartContext and Wait without
// their allocations, and its only error is ctx's.
//
// While a nearby server has no other caller, a readOnly call is first tried on
// the caller's own goroutine.
func (p *Pipe) One(ctx context.Context, call *Call, readOnly bool) error {
	t := p.tickets.Get().(*Ticket)
	t.lone[0] = *call
	l, own := p.laneFor(t.lone[:], false), &t.lone[0]
	if !readOnly || !l.tryInline(ctx, own) {
		t.begin(ctx, t.lone[:])
		l.enqueue(false, t.lone[:])
		if err := t.wait(ctx); err != nil {
			return err // t is still queued or in flight, so it is not reused
		}
	}
	call.Reply, call.History, call.Err = own.Reply, own.History, own.Err
	*own = Call{}
	p.tickets.Put(t)
	return nil
}
