package store

import (
	"context"
	"errors"
	"time"

	"github.com/leasecache/leasecache/internal/pipe"
	"github.com/leasecache/leasecache/internal/script"
)

// An Op is one operation: its arguments and, once it has run, its results.
type Op interface {
	call(s *Store) pipe.Call
	// parse returns errShape for a reply that it does not understand.
	parse(reply any) error
	outcome() *Outcome
}

// Outcome is part of every Op. The other results mean nothing if Err is set.
type Outcome struct {
	Err error

	// History is that of the node that answered. A caller may set it beforehand to
	// what it expects, which matters while the key's slot is on two nodes.
	History string

	// Identity is the same, and is set even if the client ignores histories.
	Identity string

	checked bool // the script was told History
}

func (o *Outcome) outcome() *Outcome { return o }

// checking makes call that of a script whose first argument is the node's history.
// Returning the call would double the stack of each caller in a herd.
func (o *Outcome) checking(call *pipe.Call, s *Store, sc *script.Script, redisKey string, args ...any) {
	if !o.checked && o.History == "" {
		o.History = s.belief(redisKey)
	}
	o.checked = true
	sc.Prepare(call, redisKey, o.History, args...)
	call.Ask = true
}

// maxSends bounds how often an operation follows a changing history.
const maxSends = 3

var errUnsettled = errors.New("the node's history keeps changing")

// A Batch is operations on their way.
type Batch struct {
	s       *Store
	ops     []Op
	calls   []pipe.Call
	ticket  *pipe.Ticket
	durable bool
}

// Start sends ops, in shared pipelines. Neighbours on one key keep their order.
func (s *Store) Start(ctx context.Context, ops ...Op) Batch {
	b := Batch{s: s, ops: ops}
	b.send(ctx)
	return b
}

func (b *Batch) send(ctx context.Context) {
	b.calls = make([]pipe.Call, len(b.ops))
	for i, op := range b.ops {
		b.calls[i] = op.call(b.s)
	}
	b.ticket = b.s.pipe.StartContext(ctx, b.calls, b.durable)
}

// Wait returns nil once every operation has its outcome. Its only error is ctx's;
// then operations that have not left are dropped, and Wait may be called again.
func (b *Batch) Wait(ctx context.Context) error {
	for sends := 1; ; sends++ {
		if err := b.ticket.Wait(ctx); err != nil {
			return err
		}
		var again []Op
		for i, op := range b.ops {
			if !b.s.settle(op, &b.calls[i], sends) {
				again = append(again, op)
			}
		}
		if b.ops = again; len(again) == 0 {
			return nil
		}
		b.send(ctx)
	}
}

// settle gives op the outcome of its call, or reports that it must be sent again.
func (s *Store) settle(op Op, call *pipe.Call, sends int) (done bool) {
	o := op.outcome()
	err, expected := call.Err, o.History
	o.History, o.Identity = s.heeded(call.History), call.History
	switch {
	case err != nil:
	case !o.checked || expected == o.History:
		err = op.parse(call.Reply)
	case sends < maxSends:
		return false
	default:
		err = errUnsettled
	}
	o.Err = s.explain(call.Key, err)
	return true
}

// Run sends ops and waits for them. Its only error is ctx's.
func (s *Store) Run(ctx context.Context, ops ...Op) error {
	switch len(ops) {
	case 0:
		return nil
	case 1:
		return s.runAlone(ctx, ops[0])
	}
	b := s.Start(ctx, ops...)
	return b.Wait(ctx)
}

func (s *Store) runAlone(ctx context.Context, op Op) error {
	for sends := 1; ; sends++ {
		call := op.call(s)
		if err := s.pipe.One(ctx, &call, false); err != nil || s.settle(op, &call, sends) {
			return err
		}
	}
}

// RunDurably is Run for writes that WithWaitReplicas applies to.
func (s *Store) RunDurably(ctx context.Context, ops ...Op) error {
	if s.client.Replicas == 0 {
		return s.Run(ctx, ops...)
	}
	b := Batch{s: s, ops: ops, durable: true}
	b.send(ctx)
	return b.Wait(ctx)
}

// Finish sends ops and waits for them, also if ctx ends.
func (s *Store) Finish(ctx context.Context, ops ...Op) {
	_ = s.Run(context.WithoutCancel(ctx), ops...) // it fails only when its context ends
}

// One runs op and returns its error, or ctx's.
func (s *Store) One(ctx context.Context, op Op) error {
	if err := s.Run(ctx, op); err != nil {
		return err
	}
	return op.outcome().Err
}

// Each appends a pointer to each element of list to ops.
func Each[T any, P interface {
	*T
	Op
}](ops []Op, list []T) []Op {
	if ops == nil {
		ops = make([]Op, 0, len(list))
	}
	for i := range list {
		ops = append(ops, P(&list[i]))
	}
	return ops
}

func ms(d time.Duration) int64 { return d.Milliseconds() }
