package leasecache

import (
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/copies"
	"github.com/leasecache/leasecache/internal/pipe"
)

// A read is one fetch on its way through Redis. Single, batch, typed, eventual
// and strong fetches all run this state machine, on the caller's goroutine:
//
//	lookup → vet → done
//	   ↓      ↓ ↑
//	   acquire → load (own or another caller's) → done
//	     ↑ ↓  ↘    ↑
//	     wait  bypass
//
// Every caller asks Redis for itself, so whatever it is told is newer than its
// arrival. Only loads are shared.
type read struct {
	request
	c       *Client
	slots   []slot
	open    int           // slots that are not done
	arrived time.Duration // no earlier than the call; set at the first miss
	stamp   copies.Stamp  // for local copies; 0 if none may be made
	due     []slot        // to refresh in the background
	patience

	first [1]slot
}

type step uint8

const (
	stepLookup  step = iota // read the entry
	stepVet                 // check the value in seen
	stepAcquire             // ask for a lease, or whatever serves instead
	stepBypass              // load without a lease
	stepLoad                // wait for flight
	stepWait                // wait for another process
	stepDone
)

// A slot is one key of a read.
type slot struct {
	answer
	key    string
	fam    *family
	step   step
	strong bool
	missed bool // counted as a miss or a fallback

	seen     sighting
	rejected *rejection
	bypass   bypass
	flight   *flight
	loading  bool // flight is this caller's own

	floor        version  // the entry's version when a load first proved old
	holder       string   // the lease last seen in the way
	laterLeases  []string // leases granted after this read arrived
	tags         int64    // the entry's, when holder was first seen
	fruitless    int
	watched      bool
	backingOff   bool          // waiting for a replica, not for a message
	waitingSince time.Duration // 0 until the read waits for somebody else
	heldSince    time.Duration // when holder was first seen
	writerSince  time.Duration // when a write lock or an old version was first seen
	lookAgainAt  time.Duration
}

// A sighting is a value as Redis showed it.
type sighting struct {
	value   string
	rawMeta string
	meta    meta
	stale   bool
	due     bool          // it wants a background refresh
	age     time.Duration // how long it has been stale
	keepTil time.Duration // when a local copy must end; 0 if none is to be made
}

func (s *sighting) setMeta(text string) { s.rawMeta, s.meta = text, parseMeta(text, s.value) }

// A rejection names a value that Redis believes in and this reader does not.
type rejection struct {
	digest, meta string
	taggedAt     int64 // when its group was tagged; 0 if it must not even be served stale
}

var reads = sync.Pool{New: func() any { return new(read) }}

func newRead(c *Client, q *request) *read {
	r := reads.Get().(*read)
	r.c, r.request, r.slots = c, *q, r.first[:0]
	return r
}

func (r *read) release() {
	if r.arrived != 0 {
		r.stopWaiting()
	}
	*r = read{}
	reads.Put(r)
}

func (r *read) add(key string, fam *family) {
	r.slots = append(r.slots, slot{key: key, fam: fam, strong: fam.strong || r.strong})
	r.open++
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
	err := r.lookup()
	if r.open > 0 {
		r.arrived = clock.Mono()
	}
	for err == nil {
		if r.open > 0 {
			err = r.claim()
		}
		if len(r.due) > 0 {
			r.c.refresh(&r.request, r.due)
			r.due = nil
		}
		if err != nil || r.open == 0 {
			break
		}
		err = r.wait()
	}
	return err
}

// lookup is the plain read that serves a hit.
func (r *read) lookup() error {
	if err := r.divert(stepLookup); err != nil {
		return err
	}
	if !slices.ContainsFunc(r.slots, func(s slot) bool { return s.step == stepLookup }) {
		return r.vet()
	}
	var sent time.Duration
	if r.stamp = r.c.tier.stamp(); r.stamp != 0 {
		sent = clock.Mono()
	}
	copying := func(s *slot) bool { return r.stamp != 0 && s.fam.local != nil }

	calls := make([]pipe.Call, 0, len(r.slots)+1)
	for s := range r.at(stepLookup) {
		if copying(s) {
			calls = append(calls, ttlCall(s.key)) // first, so that it is never a later entry's
		}
		calls = append(calls, readCall(s.key))
	}
	if err := r.c.store.run(r.ctx, calls); err != nil {
		return err
	}
	for s := range r.at(stepLookup) {
		var keepTil time.Duration
		if copying(s) {
			keepTil, calls = sent+parseTTL(calls[0].Reply)-time.Millisecond, calls[1:]
		}
		if err := r.looked(s, &calls[0], keepTil); err != nil {
			return err
		}
		calls = calls[1:]
	}
	return r.vet()
}

func (r *read) looked(s *slot, call *pipe.Call, keepTil time.Duration) error {
	if call.Err != nil {
		return r.outage(s, r.c.store.explain(s.key, call.Err))
	}
	s.step = stepAcquire
	seen, fresh := parseRead(call.Reply)
	if !fresh || seen.meta.epoch < r.c.epoch.Load() {
		return nil
	}
	if m := &seen.meta; m.expires != 0 {
		now, until := r.c.store.now(), m.expires
		if now >= until {
			return nil
		}
		if m.refresh != 0 {
			until, seen.due = m.refresh, now >= m.refresh && !s.strong
		}
		keepTil = min(keepTil, clock.Mono()+time.Duration(min(until-now-1, ms(maxSetting)))*time.Millisecond)
	}
	seen.keepTil = keepTil
	s.step, s.seen = stepVet, seen
	return nil
}

// vet serves the values that Redis has shown, unless their groups have been
// tagged or the caller cannot decode them.
func (r *read) vet() error {
	if err := r.vetGroups(); err != nil {
		return err
	}
	for s := range r.at(stepVet) {
		seen := &s.seen
		found := answer{seen.value, seen.meta.absent}
		if !r.accepts(s.key, found) {
			r.c.warn("leasecache: reloading an entry that does not decode", "key", brief(s.key))
			s.reject(0)
			continue
		}
		switch {
		case seen.stale:
			r.c.emit(r.ctx, EventStaleHit, s.fam, s.key, seen.age)
		case !s.missed:
			r.c.hit(&r.request, EventHit, s.fam, s.key, found)
		}
		if seen.keepTil > 0 {
			r.c.keepCopy(s.fam, s.key, seen.value, seen.meta, r.stamp, seen.keepTil)
		}
		if seen.due {
			r.due = append(r.due, slot{key: s.key, fam: s.fam, rejected: s.rejected})
		}
		r.finish(s, found, seen.stale)
	}
	return nil
}

func (s *slot) reject(taggedAt int64) {
	s.rejected = &rejection{digest(s.seen.value, s.seen.meta.absent), s.seen.rawMeta, taggedAt}
	s.step = stepAcquire
}

// miss counts a slot that the cache could not serve, once.
func (r *read) miss(s *slot, kind EventKind) {
	if !s.missed {
		s.missed = true
		r.c.emit(r.ctx, kind, s.fam, s.key, 0)
	}
}

func (r *read) finish(s *slot, found answer, stale bool) {
	s.answer, s.step = found, stepDone
	r.open--
	if stale && r.stale != nil {
		*r.stale = true
	}
	if s.waitingSince != 0 {
		r.c.emit(r.ctx, EventWait, s.fam, s.key, clock.Mono()-s.waitingSince)
	}
}
