package read

import (
	"iter"
	"sync"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/event"
	"github.com/leasecache/leasecache/internal/load"
	"github.com/leasecache/leasecache/internal/settings"
	"github.com/leasecache/leasecache/internal/store"
	"github.com/leasecache/leasecache/internal/tier"
)

// A read is one fetch on its way through Redis. Single, batch, typed, eventual
// and strong fetches all run this state machine, on the caller's goroutine:
//
//	lookup → vet → done
//	   ↓     ↓ ↑ ↖
//	   acquire → load (own or another caller's)
//	     ↑ ↓  ↘    ↑
//	     wait  bypass
//
// Callers share only commands that are sent after all of them arrived, so whatever
// one is told is newer than its arrival.
type read struct {
	Request
	rd      *Reader
	slots   []slot
	open    int        // slots that are not done
	stamp   tier.Stamp // for local copies; 0 if none may be made
	glances glances    // sent with the lookup
	due     []*slot    // to refresh in the background
	tracked bool       // what it returns is a dependency of Parent

	woken    chan struct{}
	soft     <-chan time.Time // WithSoftTimeout
	giveUpAt time.Duration    // inside a loader, the end of waiting for others; 0 until it waits

	first [1]slot
}

type step uint8

const (
	stepLookup  step = iota // read the entry
	stepLooked              // see what lookup says
	stepVet                 // judge the offer
	stepAcquire             // ask for a lease, or whatever serves instead
	stepBypass              // load without a lease
	stepLoad                // wait for flight
	stepWait                // wait for another process, or for a replica
	stepDone
)

// A slot is one key of a read.
type slot struct {
	key    string
	fam    *settings.Family
	step   step
	fresh  bool // see Request.freshIn
	missed bool // counted as a miss or a fallback
	due    bool // it wants a background refresh
	own    bool // flight is this caller's
	bypass load.Bypass

	arrived   clock.Moment // no earlier than the call; set at the first miss
	arrivedAt time.Duration
	lookup    store.Lookup
	history   string // of the key's node, as last heard

	offer offer // once the slot is done, its answer
	source
	age     time.Duration // how long the offer has been stale
	refusal store.Refusal
	groups  []store.Link // of the last value seen; its loader may well name them again
	rounds  int          // offers that came to nothing

	flight *load.Flight
	item   *load.Item

	// Each wait has its own clock.
	waitingSince time.Duration // for anybody else; only reported
	lease        leaseWait
	lockedSince  time.Duration
	floor        store.Version // the entry's version when a load first proved old
	oldSince     time.Duration
	watch        *watch
	lookAgainAt  time.Duration
}

var reads = sync.Pool{New: func() any { return new(read) }}

func (rd *Reader) newRead(q *Request) *read {
	r := reads.Get().(*read)
	r.rd, r.Request, r.slots = rd, *q, r.first[:0]
	if q.Parent != nil && !q.NoDependency {
		if r.tracked = q.Parent.Tracks(rd.Store); !r.tracked {
			rd.Events.Warn("leasecache: a loader fetches from another cache, whose tags will not outdate its result; " +
				"pass NoDependency if that is meant")
		}
	}
	return r
}

func (r *read) release() {
	for i := 0; r.open > 0 && i < len(r.slots); i++ {
		r.move(&r.slots[i], stepDone)
	}
	if r.open > 0 && r.tracked {
		r.Parent.Taint(false) // the loader may go on without these keys
	}
	*r = read{}
	reads.Put(r)
}

// add takes the next slot, for which there must be room.
func (r *read) add(key string, fam *settings.Family) {
	r.slots = r.slots[:len(r.slots)+1]
	s := &r.slots[len(r.slots)-1]
	s.key, s.fam, s.fresh = key, fam, r.freshIn(fam)
	r.open++
	r.glances.exact = r.glances.exact || r.freshIn(fam)
}

// move takes a slot to a step, and ends whatever wait it was in.
func (r *read) move(s *slot, to step) {
	if s.step == stepLoad {
		s.flight.Leave()
	}
	if s.watch != nil {
		r.rd.watcher.leave(s.watch, r.woken)
		s.watch = nil
	}
	s.step = to
}

// at yields the slots that are at a step.
func (r *read) at(st step) iter.Seq[*slot] {
	return func(yield func(*slot) bool) {
		for i := range r.slots {
			if r.slots[i].step == st && !yield(&r.slots[i]) {
				return
			}
		}
	}
}

func (r *read) collect(st step) (slots []*slot) {
	for s := range r.at(st) {
		slots = append(slots, s)
	}
	return slots
}

func (r *read) run() error {
	if r.InTransaction {
		return r.loadInline()
	}
	err := r.lookUp()
	if r.open > 0 {
		arrived, at := clock.Next(), clock.Mono()
		for i := range r.slots {
			r.slots[i].arrived, r.slots[i].arrivedAt = arrived, at
		}
	}
	for err == nil {
		if r.open > 0 {
			err = r.claim()
		}
		if len(r.due) > 0 {
			r.rd.refresh(&r.Request, r.due)
			r.due = nil
		}
		if err != nil || r.open == 0 {
			break
		}
		err = r.wait()
	}
	return err
}

// lookUp is the plain read that serves a hit.
func (r *read) lookUp() error {
	if err := r.divert(stepLookup); err != nil {
		return err
	}
	r.stamp = r.rd.Tier.Stamp()
	var ops []store.Op
	var expiries map[*slot]*store.Expiry
	for s := range r.at(stepLookup) {
		if r.tracked || (r.stamp != 0 && s.fam.Local != nil) {
			if expiries == nil {
				expiries = map[*slot]*store.Expiry{}
			}
			expiries[s] = &store.Expiry{Key: s.key}
			ops = append(ops, expiries[s])
		}
		known, _ := r.rd.hints.Get(s.key)
		s.step, s.lookup = stepLooked, store.Lookup{Key: s.key, Exact: s.fresh, Known: known}
		ops = append(ops, &s.lookup)
		if known != nil && r.rd.Debts.Len() == 0 { // or else a link may be owed a tag; see checkLinks
			r.glances.want(known.Links)
		}
		for _, group := range r.Groups {
			r.glances.want([]store.Link{{Target: store.Target{Name: group, Group: true}}})
		}
	}
	if err := r.rd.Store.Run(r.Ctx, r.glances.unsent(ops)...); err != nil {
		return err
	}
	for s := range r.at(stepLooked) {
		var until time.Duration
		if e := expiries[s]; e != nil && e.Err == nil {
			until = e.At
		}
		if err := r.looked(s, until); err != nil {
			return err
		}
	}
	return r.vet()
}

func (r *read) looked(s *slot, until time.Duration) error {
	l := &s.lookup
	if l.Err != nil {
		return r.outage(s, l.Err)
	}
	s.step, s.history = stepAcquire, l.History
	if l.Meta == nil {
		if l.Known != nil {
			s.groups = l.Known.Links
		}
		return nil
	}
	s.groups = l.Meta.Links
	if l.Fresh && l.Trust == store.Foreign {
		r.rd.Events.Emit(r.Ctx, event.Distrusted, s.fam, s.key, 0)
	}
	expired := l.Meta.Expires != 0 && r.rd.Store.Now() >= l.Meta.Expires
	if l.Fresh && l.Trust == store.Believed && !expired && l.Meta.Schema == r.Schema && (!r.tracked || store.Named(l.Fill)) {
		r.propose(s, offer{Entry: l.Entry, route: fromEntry}, until)
	}
	return nil
}

// propose has a slot vet a value from Redis, whose key expires at until.
func (r *read) propose(s *slot, o offer, until time.Duration) {
	s.step, s.offer, s.groups, s.age, s.due = stepVet, o, o.Meta.Links, 0, false
	if s.source = (source{until, until}); o.stale {
		s.source = source{}
	} else if m := o.Meta; m.Expires != 0 {
		now, mono := r.rd.Store.Now(), clock.Mono()
		on := func(unixMilli int64) time.Duration {
			return min(until, mono+time.Duration(min(unixMilli-now-1, settings.Longest.Milliseconds()))*time.Millisecond)
		}
		if s.source = (source{on(m.Expires), on(m.Expires)}); m.Refresh != 0 && o.route == fromEntry {
			s.copyUntil, s.due = on(m.Refresh), now >= m.Refresh && !s.fresh // hits must reach Redis in time to start it
		}
	}
}

// miss counts a slot that the cache could not serve, once.
func (r *read) miss(s *slot, kind event.Kind) {
	if !s.missed {
		s.missed = true
		r.rd.Events.Emit(r.Ctx, kind, s.fam, s.key, 0)
	}
}

// finish ends a slot with its offer.
func (r *read) finish(s *slot) {
	r.move(s, stepDone)
	r.open--
	if s.offer.stale && r.Stale != nil {
		*r.Stale = true
	}
	if r.tracked && s.until > 0 && store.Named(s.offer.Fill) {
		r.Parent.Depend(s.key, s.offer.Entry, s.until)
	} else if r.tracked {
		r.Parent.Taint(s.offer.stale)
	}
	if s.waitingSince != 0 {
		r.rd.Events.Emit(r.Ctx, event.Wait, s.fam, s.key, clock.Mono()-s.waitingSince)
	}
}
