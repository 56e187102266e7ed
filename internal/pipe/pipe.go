// Package pipe carries commands to Redis. Concurrent callers share pipelines,
// each Redis node has its own queue and circuit breaker, and no caller is left
// blocked on a socket past its deadline.
package pipe

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache/internal/clock"
)

var (
	errSilent      = errors.New("no reply within the Redis timeout")
	errBreakerOpen = errors.New("circuit breaker is open")
	errAbandoned   = errors.New("the caller left before the command was sent")
)

// ShortfallError reports a write that too few replicas acknowledged in time.
type ShortfallError struct{ Got int }

func (e *ShortfallError) Error() string { return fmt.Sprintf("%d replicas acknowledged", e.Got) }

// Config holds the settings of a Pipe.
type Config struct {
	Timeout     time.Duration // the bound on one pipeline
	Replicas    int           // how many replicas a durable call waits for
	ReplicaWait time.Duration
	Probe       []any       // a write that changes nothing; a replica refuses it
	Silenced    func() bool // reports that dead nodes must not be probed now
	OnBreaker   func(node string, open bool, cause error)
}

// Pipe sends calls through one go-redis client.
type Pipe struct {
	cfg     Config
	rdb     redis.UniversalClient
	cluster *redis.ClusterClient // nil unless rdb is one

	lone *redis.Client // nil unless rdb is one
	view atomic.Pointer[briefView]

	// front serves a client that is not a cluster. It also serves a cluster
	// until the slot map has loaded, since asking for a key's node would block.
	front  *node
	mapped atomic.Bool
	nodes  sync.Map // address to *node

	singles sync.Pool // of *single
	open    atomic.Int64
	closing chan struct{}
}

// New returns a Pipe. It starts goroutines only when it is used.
func New(rdb redis.UniversalClient, cfg Config) *Pipe {
	p := &Pipe{cfg: cfg, rdb: rdb, closing: make(chan struct{})}
	p.cluster, _ = rdb.(*redis.ClusterClient)
	name := "redis"
	if p.lone, _ = rdb.(*redis.Client); p.lone != nil {
		name = p.lone.Options().Addr
	}
	p.front = newNode(p, name)
	p.singles.New = func() any { return &single{ticket: Ticket{done: make(chan struct{}, 1)}} }
	return p
}

// Close ends the Pipe's goroutines. A call made afterwards still runs, on a
// goroutine that ends with it, so that work in progress can clean up.
func (p *Pipe) Close() { close(p.closing) }

// OpenBreakers returns the number of nodes considered down.
func (p *Pipe) OpenBreakers() int64 { return p.open.Load() }

// Sharded reports whether keys may be on different nodes.
func (p *Pipe) Sharded() bool { return p.cluster != nil }

// Node names the node that holds key and reports whether it is considered up.
func (p *Pipe) Node(key string) (name string, up bool) {
	n := p.route(key)
	return n.name, !n.down.Load()
}

func (p *Pipe) route(key string) *node {
	if !p.mapped.Load() {
		return p.front
	}
	primary, err := p.cluster.MasterForKey(context.Background(), key)
	if err != nil {
		return p.front
	}
	addr := primary.Options().Addr
	n, ok := p.nodes.Load(addr)
	if !ok {
		n, _ = p.nodes.LoadOrStore(addr, newNode(p, addr))
	}
	return n.(*node)
}

// Start queues calls and returns at once. Neighbouring calls on one key go in
// one pipeline; otherwise there is no order. A durable call succeeds only when
// Config.Replicas replicas have it.
func (p *Pipe) Start(calls []Call, durable bool) *Ticket {
	t := tickets.Get().(*Ticket)
	t.begin(len(calls))
	if len(calls) == 0 {
		t.done <- struct{}{}
		return t
	}
	durable = durable && p.cfg.Replicas > 0
	if durable {
		t.waitUntil.Store(int64(clock.Mono() + p.cfg.ReplicaWait))
	}
	bulk := len(calls) > maxBatch

	if !p.mapped.Load() || len(calls) == 1 {
		all := make([]*Call, len(calls))
		for i := range calls {
			calls[i].ticket = t
			all[i] = &calls[i]
		}
		p.route(calls[0].Key).lane(durable).enqueue(bulk, all...)
		return t
	}
	byNode := map[*node][]*Call{}
	for i := range calls {
		calls[i].ticket = t
		n := p.route(calls[i].Key)
		byNode[n] = append(byNode[n], &calls[i])
	}
	for n, part := range byNode {
		n.lane(durable).enqueue(bulk, part...)
	}
	return t
}

type single struct {
	ticket Ticket
	call   Call
}

// Do runs one call that is not durable. It is Start and Wait without their
// allocations. The error is the call's, or ctx's.
func (p *Pipe) Do(ctx context.Context, call Call) (any, error) {
	s := p.singles.Get().(*single)
	s.call = call
	s.call.ticket = &s.ticket
	s.ticket.begin(1)
	p.route(call.Key).plain.enqueue(false, &s.call)
	if err := s.ticket.wait(ctx); err != nil {
		return nil, err // s is still queued or in flight, so it is not reused
	}
	reply, err := s.call.Reply, s.call.Err
	s.call = Call{}
	p.singles.Put(s)
	return reply, err
}
