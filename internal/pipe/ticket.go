package pipe

import (
	"context"
	"sync"
	"sync/atomic"
)

// Call is one command and, once its Ticket is done, its reply.
type Call struct {
	Key    string // chooses the node
	Args   []any  // nil for a call that only asks
	Source string // for EVALSHA: the script, sent when Redis does not have it
	Size   int    // bytes of payload; a large call is given more time

	// Ask has the node say its role and history after the command, on the same
	// connection. The call fails unless the node is a primary.
	Ask bool

	Texts bool // the reply is to come as a *Texts, which costs less

	// KeyAt, unless it is 0, is the place in Args that Key takes when the command is
	// sent. One list of arguments can then serve many calls.
	KeyAt uint8
	hash  uint32 // of Key

	// Shared lets calls on one key go as one command, if they are queued before it
	// is sent and their first Shared arguments are equal. The command is that of
	// the first caller who has not left. Neighbouring calls of a ticket on one key
	// are shared only as a whole, which keeps their order.
	Shared int

	Reply any // nil for a nil reply; it may be others' too, so it must not be changed
	Err   error

	// History names the node's unbroken run of writes: it changes at a restart or
	// a promotion. It is exact with Ask, and otherwise at most 100 ms old while the
	// node answers. It is "" where it cannot be read.
	History string

	ticket *Ticket
	node   *node // that answered
}

// Texts is an array of four strings. A nil in it reads as "".
type Texts [4]string

// An outcome is what became of one command.
type outcome struct {
	reply   any
	err     error
	history string
	node    *node
}

// Ticket tracks calls that were started together.
type Ticket struct {
	left      atomic.Int64
	state     atomic.Int32
	done      chan struct{}
	loan      loan
	pool      *sync.Pool
	wokenBy   *lane        // expects to hear when the caller runs; set before done is sent
	waitUntil atomic.Int64 // Pipe.now at which a durable call stops waiting for replicas
	lone      [1]Call      // for Pipe.One
}

// The states of a Ticket. The caller and the last reply race to take it out of
// stateAwaited, so a lane never counts on a caller that has left.
const (
	stateStarted int32 = iota
	stateAwaited
	stateAnswered
	stateAbandoned
)

func (t *Ticket) begin(values context.Context, calls []Call) {
	t.loan.values = values
	t.state.Store(stateStarted)
	t.left.Store(int64(len(calls)))
	for i := range calls {
		calls[i].ticket = t
	}
}

func (t *Ticket) abandoned() bool { return t.state.Load() == stateAbandoned }

// Wait returns nil once every call has its reply, and from then on the Ticket is
// somebody else's. If ctx ends first, calls not yet sent are dropped and none may
// be read until a later Wait returns nil.
func (t *Ticket) Wait(ctx context.Context) error {
	err := t.wait(ctx)
	if err == nil {
		t.pool.Put(t)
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
				t.loan.recall()
				return ctx.Err()
			}
			<-t.done
		}
	}
	t.loan.end()
	if l := t.wokenBy; l != nil {
		t.wokenBy = nil
		l.resumed(1)
	}
	return nil
}

// finish gives c its outcome. It reports whether that woke a caller, who will then
// tell by, if there is one, that it has resumed.
func (c *Call) finish(o outcome, by *lane) (woke bool) {
	t := c.ticket
	c.Reply, c.Err, c.History, c.node = o.reply, o.err, o.history, o.node
	if t.left.Add(-1) > 0 {
		return false
	}
	if woke = t.state.CompareAndSwap(stateAwaited, stateAnswered); woke {
		t.wokenBy = by
	}
	t.done <- struct{}{}
	return woke
}

func fail(run []Call, err error) {
	for i := range run {
		run[i].finish(outcome{err: err}, nil)
	}
}
