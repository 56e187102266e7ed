package read

import (
	"slices"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/event"
	"github.com/leasecache/leasecache/internal/fault"
	"github.com/leasecache/leasecache/internal/load"
	"github.com/leasecache/leasecache/internal/store"
)

const (
	// acquirePasses lets a value that is refused be leased in time for the same
	// call of the loader as the plain misses.
	acquirePasses = 2

	// Under a storm of writes no fill is accepted, and a process can lose the lease
	// every time. So a reader that meets this many leases loads without one.
	maxLeases = 3

	// maxRounds bounds the offers that a reader turns down before it loads for itself.
	maxRounds = 4
)

// A leaseWait is what a slot knows of the leases that have been in its way.
type leaseWait struct {
	holder  string // the last
	seen    clock.Moment
	since   time.Duration
	changes int64 // the entry's tags and takeovers when holder was first seen
	count   int
	takeIt  bool // holder is unattended
}

// claim finds out who loads each open key, and starts one load for those that
// fall to this caller. That load starts before the caller waits for anything, so
// two batches that each hold a lease the other needs both make progress.
func (r *read) claim() error {
	if err := r.leaving(); err != nil {
		return err
	}
	r.stamp = r.rd.Tier.Stamp()
	f := r.rd.Loads.NewFlight(&r.Request.Request, r.open)
	var unanswered *asking
	started := false
	defer func() { // also if a codec or an observer panics
		if unanswered != nil {
			f.Abandon(&unanswered.batch, unanswered.requests)
		} else if !started {
			f.Abandon(nil, nil)
		}
	}()
	for range acquirePasses {
		if err := r.divert(stepAcquire); err != nil {
			return err
		}
		slots := r.collect(stepAcquire)
		if len(slots) == 0 {
			break
		}
		a := r.compose(f, slots, "")
		if err := r.ask(a).Wait(r.Ctx); err != nil {
			unanswered = a
			return err
		}
		if err := r.answered(f, slots, a); err != nil {
			return err
		}
		if err := r.vet(); err != nil {
			return err
		}
	}
	if err := r.bypassAll(f); err != nil || f.Len() == 0 {
		return err
	}
	if err := r.leaving(); err != nil { // a caller that has left may have closed what its loader uses
		return err
	}
	f.Start()
	started = true
	return nil
}

func (r *read) leaving() error {
	if r.rd.Client.Closed.Load() {
		return fault.ErrClosed
	}
	return r.Ctx.Err()
}

// asking is a request for each of some slots' leases. The groups that their load
// may be in are joined in the same round trip.
type asking struct {
	batch    store.Batch
	requests []store.Acquire
	joins    []store.Join
}

// compose makes one, in the slots' own roles unless one is given.
func (r *read) compose(f *load.Flight, slots []*slot, role store.Role) *asking {
	a := &asking{requests: make([]store.Acquire, len(slots))}
	groups := slices.Clone(r.Groups)
	for i, s := range slots {
		q := &a.requests[i]
		r.request(q, s, role)
		q.Owner, q.Lease, q.Epoch = f.Owner, f.LeaseFor(s.fam), f.Epoch
		for _, l := range s.groups {
			if l.Group {
				groups = append(groups, l.Name)
			}
		}
	}
	slices.Sort(groups)
	a.joins = f.Joins(slices.Compact(groups), slots[0].fam)
	return a
}

func (r *read) ask(a *asking) *store.Batch {
	a.batch = r.rd.Store.Start(r.Ctx, store.Each(store.Each(nil, a.requests), a.joins)...)
	return &a.batch
}

// request fills q in. Returning it would double the stack of each caller in a herd.
func (r *read) request(q *store.Acquire, s *slot, role store.Role) {
	q.Key, q.Family, q.Role, q.Schema, q.Refusal = s.key, s.fam, role, r.Schema, s.refusal
	if q.History = s.history; role == "" && s.fresh {
		q.Role = store.Strong
	} else if role == "" {
		q.Role = store.Eventual
	}
	if s.lookup.Meta != nil && !s.lookup.Fresh {
		q.InHand = new(s.lookup) // a copy, since the read may end before the reply
	}
	if s.lease.takeIt {
		q.TakeOver = s.lease.holder
	}
	if s.refusal.Reason != "" {
		s.refusal = store.Refusal{Reason: store.OnlyFresh} // said once is enough, and the next value may be good
	}
}

func (r *read) answered(f *load.Flight, slots []*slot, a *asking) (firstErr error) {
	f.Joined(a.joins)
	for i, s := range slots { // first, so that f knows every lease that it has to free
		if q := &a.requests[i]; q.Err == nil && q.State == store.GrantLease {
			r.lead(s, f, load.Item{Lease: q.Name, Takeovers: q.Takeovers})
		}
	}
	for i, s := range slots {
		if err := r.granted(s, &a.requests[i]); firstErr == nil {
			firstErr = err
		}
	}
	return firstErr
}

// lead has f, the caller's own flight, load s.
func (r *read) lead(s *slot, f *load.Flight, it load.Item) {
	it.Key, it.Family, it.Fences, it.Strong = s.key, s.fam, s.fresh, r.strongIn(s.fam)
	f.Add(it)
	f.Attend()
	s.step, s.flight, s.own = stepLoad, f, true
}

// offered has a slot vet the value in a grant, if it has one.
func (r *read) offered(s *slot, g *store.Grant) bool {
	switch g.State {
	case store.GrantFresh:
		r.propose(s, offer{Entry: g.Entry, route: fromEntry}, g.ExpiresAt)
	case store.GrantOther:
		r.propose(s, offer{Entry: g.Entry, route: fromOther}, g.ExpiresAt)
	case store.GrantStale:
		r.propose(s, offer{Entry: g.Entry, route: fromEntry, stale: true}, 0)
		s.age, s.due = g.Age, g.Due
	default:
		return false
	}
	return true
}

func (r *read) granted(s *slot, q *store.Acquire) error {
	if q.Err != nil {
		return r.outage(s, q.Err)
	}
	if s.history = q.History; r.offered(s, &q.Grant) {
		return nil
	}
	defer r.miss(s, event.Miss)
	switch now := clock.Mono(); q.State {
	case store.GrantLocked:
		if s.lockedSince == 0 {
			s.lockedSince = now - q.LockedFor // so that readers do not pile up behind a dead writer
		}
		if giveUp := s.lockedSince + s.fam.MaxWait; now < giveUp {
			r.await(s, "", q.Left, giveUp)
		} else {
			s.step, s.bypass = stepBypass, load.Bypass{Fence: true, Alone: s.bypass.Alone}
		}
	case store.GrantHeld:
		r.held(s, &q.Grant, now)
	}
	return nil
}

// held decides what to do about somebody else's lease.
func (r *read) held(s *slot, g *store.Grant, now time.Duration) {
	w, failedSlowly := &s.lease, false
	if g.Name != w.holder || w.count == 0 {
		// The last lease was neither revoked nor taken over, so its load failed or was
		// not for storing. If that took long, every process in turn would take too long.
		failedSlowly = w.count > 0 && g.Changes == w.changes && now-w.since > s.fam.MaxWait/2
		*w = leaseWait{holder: g.Name, seen: clock.Next(), since: now, changes: g.Changes, count: w.count + 1}
	}
	local := r.rd.Loads.Holder(g.Name)
	endless := w.since + s.fam.LoadTimeout + s.fam.LockExpire // no lease of ours lasts this long
	switch {
	case s.bypass.Alone:
	case local != nil:
		r.join(s, local)
		return
	case g.Unattended && !w.takeIt:
		w.takeIt = true
		return
	case !failedSlowly && w.count < maxLeases && now < endless && !r.overdue(s):
		w.takeIt = false
		r.await(s, g.Name, g.Left, endless)
		return
	}
	s.step, s.bypass = stepBypass, load.Bypass{Fence: true, Alone: s.bypass.Alone}
}

// join makes s wait for another caller's load in this process, unless that load
// is itself waiting for this read.
func (r *read) join(s *slot, other *load.Flight) {
	if r.Parent.Inside(r.Ctx, other) {
		s.loadAlone()
		return
	}
	s.waits()
	other.Attend()
	s.step, s.flight, s.own = stepLoad, other, false
}

func (s *slot) loadAlone() {
	s.step, s.bypass.Alone, s.bypass.Fence = stepBypass, true, s.bypass.Fence || (s.lease.count > 0 && !s.bypass.Capped)
}

// retry sends s round again: to Redis, unless that has just failed it.
func (s *slot) retry() {
	s.rounds++
	s.bypass.Alone = s.bypass.Alone || s.rounds > maxRounds
	if s.step = stepAcquire; s.bypass.Capped && !s.bypass.Fence {
		s.step = stepBypass
	}
}
