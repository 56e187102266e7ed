package pipe

import (
	"context"
	"sync"
	"sync/atomic"
)

// Call is one command and, once its Ticket is done, its reply.
type Call struct {
	Key    string // chooses the node
	Args   []any
	Source string // for EVALSHA: the script, sent when Redis does not have it
	Size   int    // bytes of payload; a large call is given more time

	Reply any // nil for a nil reply
	Err   error

	ticket *Ticket
}

// Ticket tracks calls that were started together.
type Ticket struct {
	left      atomic.Int64
	state     atomic.Int32
	done      chan struct{}
	wokenBy   *lane        // expects to hear when the caller runs; set before done is sent
	waitUntil atomic.Int64 // clock.Mono at which a durable call stops waiting for replicas
}

// The states of a Ticket. The caller and the last reply race to take it out of
// stateAwaited, so a lane never counts on a caller that has left.
const (
	stateStarted int32 = iota
	stateAwaited
	stateAnswered
	stateAbandoned
)

var tickets = sync.Pool{New: func() any { return &Ticket{done: make(chan struct{}, 1)} }}

func (t *Ticket) begin(calls int) {
	t.state.Store(stateStarted)
	t.left.Store(int64(calls))
}

func (t *Ticket) abandoned() bool { return t.state.Load() == stateAbandoned }

// Wait returns nil once every call has its reply, and from then on the Ticket is
// somebody else's. If ctx ends first, calls not yet sent are dropped and none may
// be read until a later Wait returns nil.
func (t *Ticket) Wait(ctx context.Context) error {
	err := t.wait(ctx)
	if err == nil {
		tickets.Put(t)
	}
	return err
}

func (t *Ticket) wait(ctx context.Context) error {
	t.state.CompareAndSwap(stateStarted, stateAwaited)
	if cancelled := ctx.Done(); cancelled == nil {
		<-t.done
	} else {
		select {
		case <-t.done:
		case <-cancelled:
			if t.state.Swap(stateAbandoned) != stateAnswered {
				return ctx.Err()
			}
			<-t.done
		}
	}
	if l := t.wokenBy; l != nil {
		t.wokenBy = nil
		l.resumed(1)
	}
	return nil
}

// finish gives c its outcome. It reports whether that woke a caller, who will then
// tell by, if there is one, that it has resumed.
func (c *Call) finish(reply any, err error, by *lane) (woke bool) {
	t := c.ticket
	c.Reply, c.Err = reply, err
	if t.left.Add(-1) > 0 {
		return false
	}
	if woke = t.state.CompareAndSwap(stateAwaited, stateAnswered); woke {
		t.wokenBy = by
	}
	t.done <- struct{}{}
	return woke
}

func fail(calls []*Call, err error) {
	for _, c := range calls {
		c.finish(nil, err, nil)
	}
}
