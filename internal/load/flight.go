package load

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lithammer/shortuuid/v4"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/fault"
	"github.com/leasecache/leasecache/internal/settings"
	"github.com/leasecache/leasecache/internal/store"
)

// A Flight is one call of a loader, with the leases around it. It belongs to no
// caller: any number wait for Done, and any may leave.
type Flight struct {
	Owner string
	Epoch uint64
	Done  chan struct{}

	req        Request // once the flight runs, only the values of its context are used
	e          *Engine
	keys       int // how many it may ask leases for
	background bool
	left       <-chan struct{} // closed when the caller that started it has left

	// Set while the flight is put together, fixed once it runs.
	items  []Item
	index  map[string]int    // of items, when there are many
	joined map[string]string // group to its generation
	strong bool
	then   func()
	places []*place

	// Set before Done is closed.
	Started  clock.Moment // when the loader was called
	StartAt  time.Duration
	Err      error
	Private  bool        // its outcome is for the caller that started it alone
	Loaded   atomic.Bool // the above and the items' answers may be read already
	ended    atomic.Bool
	blockers atomic.Int32

	mu      sync.Mutex
	waiters int
	orphan  bool  // it has a place among the Engine's orphans
	call    *Call // once it runs
	watched bool
	renewal *renewal
}

// NewFlight registers a flight before it asks for any lease, so that a caller who
// is told the holder's name always finds it. It must be started or abandoned.
func (e *Engine) NewFlight(q *Request, keys int) *Flight {
	f := &Flight{Owner: shortuuid.New(), Epoch: e.client.Epoch.Load(), Done: make(chan struct{}), req: *q, e: e, keys: keys}
	e.client.Chores.Begin()
	e.enter(f)
	return f
}

// NewRefresh is NewFlight for a load that no caller waits for.
func (e *Engine) NewRefresh(q *Request, keys int) *Flight {
	f := e.NewFlight(q, keys)
	f.background = true
	f.detach()
	return f
}

// detach must be called on the caller's goroutine. Web frameworks reuse a request's
// context and buffers as soon as its handler returns.
func (f *Flight) detach() {
	f.req.Ctx = f.e.client.Detach(f.req.Ctx)
	f.req.Groups = slices.Clone(f.req.Groups)
	for i, group := range f.req.Groups {
		f.req.Groups[i] = strings.Clone(group)
	}
}

// Request returns the flight's own copy of what it was made with.
func (f *Flight) Request() Request { return f.req }

// Then has done called when the flight ends. It must be called before it runs.
func (f *Flight) Then(done func()) { f.then = done }

// LeaseFor returns the length of the flight's leases in a family.
func (f *Flight) LeaseFor(fam *settings.Family) time.Duration { return fam.LeaseFor(f.keys) }

// Add gives the flight a key to load.
func (f *Flight) Add(it Item) {
	it.Key = strings.Clone(it.Key)
	if len(f.items) == 1 {
		f.index = map[string]int{f.items[0].Key: 0}
	}
	if f.index != nil {
		f.index[it.Key] = len(f.items)
	}
	f.items, f.strong = append(f.items, it), f.strong || it.Strong
}

// Len returns the number of keys.
func (f *Flight) Len() int { return len(f.items) }

// Item returns the item of key, or nil.
func (f *Flight) Item(key string) *Item {
	if i, ok := f.index[key]; ok {
		return &f.items[i]
	}
	if len(f.items) == 1 && f.items[0].Key == key {
		return &f.items[0]
	}
	return nil
}

// Start runs the flight on a goroutine of its own.
func (f *Flight) Start() {
	f.left = f.req.Ctx.Done()
	f.detach()
	f.e.Loaders.Go(f.Run)
}

func (f *Flight) callerLeft() bool {
	select {
	case <-f.left:
		return true
	default:
		return false
	}
}

// Run loads and fills. It returns when the loader does, which may be after the
// flight has timed out and ended.
func (f *Flight) Run() {
	c := f.newCall(context.Background()) // every load would contend for the client's; see Engine.abortAll
	defer c.cancel()
	f.begin(c)

	leave, err := f.admit(c)
	if err != nil {
		f.fail(c, err)
		return
	}
	defer leave()
	if f.callerLeft() { // it may have closed what its loader uses
		f.fail(c, errAbandoned)
		return
	}
	started, startAt := clock.Next(), clock.Mono()
	c.run(func(err error) {
		if err != nil {
			f.fail(c, err)
		}
	})
	if !f.ended.Swap(true) {
		f.Started, f.StartAt = started, startAt
		f.fill(c)
		f.close()
	}
}

var errAbandoned = fmt.Errorf("leasecache: nobody waits for the load: %w", context.Canceled)

// fail ends the flight with an error, unless it has ended. The leases are freed
// before any caller hears of it.
func (f *Flight) fail(c *Call, err error) {
	if f.ended.Swap(true) {
		return
	}
	// One caller's leaving must not fail another. The loader of Fetch may well have
	// used its own caller's context.
	f.Err = err
	f.Private = f.callerLeft() || c.private.Load() || errors.Is(err, context.Canceled) ||
		(errors.Is(err, context.DeadlineExceeded) && f.req.Loader.Plain != nil && !errors.Is(err, fault.ErrLoadTimeout))
	closed := f.e.client.Closed.Load()
	if f.background && !closed {
		f.e.events.Log.ErrorContext(c, "leasecache: background refresh failed",
			"key", fault.Brief(f.items[0].Key), "keys", len(f.items), "error", err)
	}
	f.release(c, !closed && (f.background || !f.Private))
	f.close()
}

// Abandon ends a flight that will not run, without holding up its caller. If asking
// is set, those requests for leases have yet to be answered.
func (f *Flight) Abandon(asking *store.Batch, requests []store.Acquire) {
	f.Err, f.Private = errAbandoned, true
	f.ended.Store(true)
	if len(f.items) == 0 && asking == nil {
		f.close()
		return
	}
	for i := range requests {
		requests[i].Key = strings.Clone(requests[i].Key)
	}
	go func() {
		if asking != nil {
			_ = asking.Wait(context.Background()) // it fails only when its context ends
		}
		for i := range requests {
			if a := &requests[i]; a.Err == nil && a.State == store.GrantLease {
				f.Add(Item{Key: a.Key, Family: a.Family, Lease: a.Name})
			}
		}
		f.release(context.Background(), false)
		f.close()
	}()
}

// release gives the leases up. With backOff, a reader that has something else to
// serve lets the loader rest for a while.
func (f *Flight) release(ctx context.Context, backOff bool) {
	var fills []store.Fill
	for i := range f.items {
		it, role := &f.items[i], store.Eventual
		if backOff && f.background {
			role = store.Refresh
		} else if backOff && !it.Fences && it.Family.StaleIfError > 0 {
			role = store.Spare
		}
		if it.Lease != "" {
			fills = append(fills, store.Fill{Key: it.Key, Owner: f.Owner, Lease: it.Lease, Family: it.Family, Role: role, Failed: true})
		}
	}
	f.e.store.Finish(ctx, store.Each(nil, fills)...)
}

func (f *Flight) close() {
	f.mu.Lock()
	if f.renewal != nil {
		f.renewal.stop()
	}
	f.leaveOrphans()
	f.mu.Unlock()
	f.e.leave(f)
	if f.then != nil {
		f.then()
	}
	close(f.Done)
	f.e.client.Chores.End()
}
