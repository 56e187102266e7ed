package leasecache

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lithammer/shortuuid/v4"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/copies"
	"github.com/leasecache/leasecache/internal/pipe"
)

// A flight is one call of a loader, with the leases around it. It belongs to no
// caller: any number wait for done, and any may leave.
type flight struct {
	request
	c          *Client
	owner      string
	epoch      uint64
	keys       int // how many it may ask leases for
	background bool
	done       chan struct{}

	// Set while the flight is put together, fixed once it runs.
	items  []item
	index  map[string]int // of items, when there are many
	capped bool

	// Set before done is closed.
	started  time.Duration // when the loader was called
	err      error
	orphaned bool        // its caller had left when it failed, and may be the cause
	loaded   atomic.Bool // started and the items' answers may be read already

	stamp copies.Stamp
	ended atomic.Bool

	mu       sync.Mutex
	renewing []heldKey
	renewal  *time.Timer
	urgent   chan struct{} // see hurry
}

// An item is one key of a flight.
type item struct {
	answer
	key     string
	fam     *family
	lease   string // "" for a bypass
	bypass  bypass
	strong  bool
	life    lifetime
	version version
	verdict verdict
	newest  int64 // with verdictOld, the entry's version
}

// newFlight registers a flight before it asks for any lease, so that a caller
// who is told the holder's name always finds it.
func (c *Client) newFlight(q *request, keys int, background bool) *flight {
	f := &flight{
		request: *q, c: c, owner: shortuuid.New(), epoch: c.epoch.Load(),
		keys: keys, background: background, done: make(chan struct{}),
	}
	c.chores.Begin()
	c.flights.enter(f)
	return f
}

func (f *flight) add(s *slot, lease string) {
	it := item{key: s.key, fam: s.fam, lease: lease, strong: s.strong}
	if lease == "" {
		it.bypass = s.bypass
		f.capped = f.capped || s.bypass.capped
	}
	if len(f.items) == 1 {
		f.index = map[string]int{f.items[0].key: 0}
	}
	if f.index != nil {
		f.index[s.key] = len(f.items)
	}
	f.items = append(f.items, it)
	s.step, s.flight, s.loading = stepLoad, f, true
}

func (f *flight) item(key string) *item {
	if i, ok := f.index[key]; ok {
		return &f.items[i]
	}
	if len(f.items) == 1 && f.items[0].key == key {
		return &f.items[0]
	}
	return nil
}

// run loads and fills. It returns when the loader does, which may be after the
// flight has timed out and ended.
func (f *flight) run() {
	timeout := maxSetting
	var leased []heldKey
	for i := range f.items {
		it := &f.items[i]
		timeout = min(timeout, it.fam.loadTimeout)
		if it.lease != "" {
			leased = append(leased, heldKey{it.key, f.leaseFor(it.fam)})
		}
	}
	f.renew(leased)
	l := f.c.newLoad(f, timeout)
	defer l.release()
	defer context.AfterFunc(l, func() { f.fail(l.cause()) })()

	leave, err := f.admit(l)
	if err != nil {
		f.fail(err)
		return
	}
	defer leave()
	f.stamp = f.c.tier.stamp()
	var groups []membership
	storable := true
	if len(leased) > 0 && len(f.groups) > 0 {
		groups, storable = f.c.joinGroups(f.groups, min(f.ttl, maxSetting)+timeout+f.items[0].fam.staleIfError)
	}
	if !f.background && f.ctx.Err() != nil {
		f.fail(f.ctx.Err())
		return
	}

	started := clock.Mono()
	l.call(func(err error) {
		if err != nil {
			f.fail(err)
		} else if !f.ended.Swap(true) {
			f.started = started
			f.fill(l, groups, storable)
			f.close()
		}
	})
}

// fill offers each result to Redis.
func (f *flight) fill(l *load, groups []membership, storable bool) {
	c := f.c
	f.renew(nil)
	calls := make([]pipe.Call, 0, len(f.items))
	offered := make([]*item, 0, len(f.items))
	longest := time.Duration(0)
	for i := range f.items {
		it := &f.items[i]
		var ttl time.Duration
		it.answer, ttl, it.version = l.result(it)
		if it.lease == "" && !it.bypass.fence {
			continue
		}
		if storable && c.fits(it.fam, it.key, it.value) {
			it.life = it.fam.lifetime(ttl)
			longest = max(longest, ttl)
		}
		as := roleEventual
		if it.strong {
			as = roleStrong
		} else if f.background {
			as = roleRefresh
		}
		calls = append(calls, fillCall(it, f.owner, as, meta{absent: it.absent, epoch: f.epoch, groups: groups}))
		offered = append(offered, it)
	}
	f.loaded.Store(true)
	if len(groups) > 0 && longest > f.ttl {
		c.joinGroups(f.groups, min(longest, maxSetting)+f.items[0].fam.staleIfError) // the groups must outlive the entry
	}

	sent := clock.Mono()
	c.store.tell(calls)
	for i, it := range offered {
		if err := c.store.explain(it.key, calls[i].Err); err != nil {
			c.warn("leasecache: fill failed", "error", err)
			continue
		}
		switch it.verdict, it.newest = parseVerdict(calls[i].Reply); it.verdict {
		case verdictStored:
			if f.stamp != 0 && it.fam.local != nil {
				m := meta{absent: it.absent, epoch: f.epoch, groups: groups}
				c.keepCopy(it.fam, it.key, strings.Clone(it.value), m, f.stamp, sent+min(it.life.local(), maxSetting)-time.Millisecond)
			}
		case verdictRefused, verdictFenced, verdictOld:
			if it.lease != "" {
				c.emit(f.ctx, EventRefusedFill, it.fam, it.key, 0)
			}
		}
	}
}

func (c *Client) fits(fam *family, key, value string) bool {
	if len(value) > fam.maxValueSize {
		c.log.Warn("leasecache: value is too large to store", "key", brief(key), "bytes", len(value), "limit", fam.maxValueSize)
	}
	return len(value) <= fam.maxValueSize
}

// fail ends the flight with an error, unless it has ended. The leases are freed
// before any caller hears of it.
func (f *flight) fail(err error) {
	if f.ended.Swap(true) {
		return
	}
	f.err, f.orphaned = err, f.ctx.Err() != nil
	f.renew(nil)
	as := roleEventual
	if f.background && !f.c.closed.Load() {
		as = roleRefresh
		f.c.log.ErrorContext(f.ctx, "leasecache: background refresh failed",
			"key", brief(f.items[0].key), "keys", len(f.items), "error", err)
	}
	f.release(as)
	f.close()
}

// abandon ends a flight that will not run, without holding up its caller.
func (f *flight) abandon() {
	f.err, f.orphaned = errAbandoned, true
	f.renew(nil)
	if len(f.items) == 0 {
		f.close()
		return
	}
	go func() {
		f.release(roleEventual)
		f.close()
	}()
}

var errAbandoned = fmt.Errorf("leasecache: load was not started: %w", context.Canceled)

func (f *flight) release(as role) {
	var calls []pipe.Call
	for i := range f.items {
		if it := &f.items[i]; it.lease != "" {
			calls = append(calls, releaseCall(it.key, f.owner, as))
		}
	}
	f.c.store.tell(calls)
}

func (f *flight) close() {
	f.c.flights.leave(f)
	close(f.done)
	f.c.chores.End()
}
