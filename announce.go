package leasecache

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lithammer/shortuuid/v4"
	"golang.org/x/sync/singleflight"

	"github.com/leasecache/leasecache/internal/bus"
	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
	"github.com/leasecache/leasecache/internal/record"
)

const (
	firstRollCall = 5 * time.Millisecond
	lastRollCall  = 40 * time.Millisecond
	subscribeWait = 100 * time.Millisecond
)

// The announcer tells local tiers about this client's tags. Every client has
// one, since any process may be using a tier. Where none is, it costs one EXISTS
// per quietFor.
type announcer struct {
	c          *Client
	inUse      atomic.Bool
	quietUntil atomic.Int64 // no tier serves before this clock.Mono
	checks     singleflight.Group
	listener   *bus.Listener

	mu      sync.Mutex
	waiting map[string]*acks // by record ID

	// If Redis loses the log, its members serve on until their leases end.
	log       string
	longest   time.Duration // the longest lease seen in it
	seenAt    time.Duration
	holdUntil atomic.Int64
}

func newAnnouncer(c *Client) *announcer {
	a := &announcer{c: c, waiting: map[string]*acks{}}
	a.listener = c.store.listener(ackPrefix+c.id, a.acknowledged, nil)
	return a
}

// A notice is the announcement of one tag call.
type notice struct {
	a       *announcer
	changes []change
	rec     *record.Record // nil while no tier is known
}

func (a *announcer) prepare(ctx context.Context, changes []change, key string) notice {
	n := notice{a: a, changes: changes}
	if inUse, _ := a.tierInUse(ctx, key); inUse { // announce asks again, and reports a failure
		n.compose()
	}
	return n
}

func (n *notice) compose() {
	n.rec = &record.Record{ID: shortuuid.New(), Writer: n.a.c.id}
	for i := range n.changes {
		if ch := &n.changes[i]; ch.group {
			n.rec.Groups = append(n.rec.Groups, ch.name)
		} else {
			n.rec.Keys = append(n.rec.Keys, ch.name)
		}
	}
}

// intent gets the intent to the log ahead of calls: by returning it for the same
// pipeline if they all go to the log's node, or else by sending it now.
func (n *notice) intent(ctx context.Context, calls []pipe.Call) (pipe.Call, bool) {
	if n.rec == nil {
		return pipe.Call{}, false
	}
	rec, store := *n.rec, n.a.c.store
	rec.Intent = true
	call := announceCall(rec.Encode(), false)
	if node, _ := store.pipe.Node(logKey); len(calls) == 1 || !store.pipe.Sharded() {
		if home, _ := store.pipe.Node(calls[0].Key); home == node {
			return call, true
		}
	}
	_, _ = store.one(ctx, call) // if the log is out of reach, announce says so
	return pipe.Call{}, false
}

// announce follows the tags. It returns once each process with a strong copy has
// dropped it or has lost its lease. If the tags were not complete, the intent is
// left standing.
func (n *notice) announce(ctx context.Context, landed string, complete bool) error {
	a := n.a
	if n.rec == nil {
		inUse, err := a.tierInUse(ctx, landed)
		if err != nil {
			return err
		}
		if inUse {
			n.compose()
		}
	}
	if n.rec != nil {
		if !complete {
			n.rec.ID = shortuuid.New()
		}
		if err := a.publish(ctx, n.rec); err != nil {
			return err
		}
	}
	if hold := time.Duration(a.holdUntil.Load()); hold > 0 && hold > clock.Mono() {
		select {
		case <-time.After(hold - clock.Mono()):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (a *announcer) publish(ctx context.Context, rec *record.Record) error {
	if !a.listener.Live() && a.c.currentMode() != ModeOff {
		select {
		case <-a.listener.Start(a.c.life):
		case <-time.After(subscribeWait):
		case <-ctx.Done():
		}
	}
	w := &acks{changed: make(chan struct{}, 1)}
	a.mu.Lock()
	a.waiting[rec.ID] = w
	a.mu.Unlock()
	defer func() {
		a.mu.Lock()
		delete(a.waiting, rec.ID)
		a.mu.Unlock()
	}()

	reply, err := a.c.store.one(ctx, announceCall(rec.Encode(), true))
	r := parseRoll(reply)
	if r.log == "" && ctx.Err() == nil {
		a.inUse.Store(false) // the next tag asks a beacon again
	}
	if err != nil {
		return err
	}
	a.saw(r)
	a.expect(w, r, rec)
	return a.await(ctx, w, r)
}
