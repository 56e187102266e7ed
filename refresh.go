package leasecache

import (
	"slices"
	"sync"

	"github.com/leasecache/leasecache/internal/pipe"
)

// refreshes bounds background refreshes, and keeps a hot key from starting one
// for each hit. How long to back off after a failure is kept in the entry, where
// every process sees it.
type refreshes struct {
	mu   sync.Mutex
	room int
	keys map[string]struct{}
}

func newRefreshes(most int) *refreshes {
	return &refreshes{room: most, keys: map[string]struct{}{}}
}

// begin returns the slots that a new refresh is to take on.
func (rs *refreshes) begin(slots []slot) []slot {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.room == 0 {
		return nil
	}
	slots = slices.DeleteFunc(slots, func(s slot) bool {
		_, running := rs.keys[s.key]
		rs.keys[s.key] = struct{}{}
		return running
	})
	if len(slots) > 0 {
		rs.room--
	}
	return slots
}

// asked frees the keys: from here on their leases keep other refreshes away.
func (rs *refreshes) asked(slots []slot) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for i := range slots {
		delete(rs.keys, slots[i].key)
	}
}

func (rs *refreshes) end() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.room++
}

// refresh reloads keys in the background, those of them that nobody else is loading.
func (c *Client) refresh(q *request, slots []slot) {
	if slots = c.refreshes.begin(slots); len(slots) == 0 {
		return
	}
	f := c.newFlight(q, len(slots), true)
	c.loaders.Go(func() {
		defer c.refreshes.end()
		calls := make([]pipe.Call, len(slots))
		for i := range slots {
			calls[i] = acquireCall(&slots[i], f, roleRefresh)
		}
		c.store.tell(calls)
		c.refreshes.asked(slots)
		for i := range slots {
			if g := parseGrant(calls[i].Reply); g.state == grantLease {
				f.add(&slots[i], g.lease)
			}
		}
		if len(f.items) == 0 || c.closed.Load() {
			f.abandon()
			return
		}
		f.run()
	})
}

// hasSpare reports whether an expired value may stand in for a load.
func (s *slot) hasSpare() bool {
	return !s.strong && s.fam.staleIfError > 0 && (s.bypass == bypass{} || s.bypass.fence)
}

// useSpares finishes those slots that have an expired value within
// WithStaleIfError. Redis is asked now, not when the load began, because a tag
// since then shortens the value's life.
func (r *read) useSpares(slots []*slot) error {
	if r.c.currentMode() != ModeNormal {
		return nil
	}
	spares := &read{request: r.request, c: r.c}
	for _, s := range slots {
		spares.add(s.key, s.fam)
		last := &spares.slots[len(spares.slots)-1]
		last.step, last.missed = stepAcquire, true
	}
	for range acquirePasses {
		asking := spares.collect(stepAcquire)
		calls := make([]pipe.Call, len(asking))
		for i, s := range asking {
			calls[i] = acquireCall(s, &flight{epoch: r.c.epoch.Load()}, roleSpare)
		}
		if err := r.c.store.run(r.ctx, calls); err != nil {
			return err
		}
		for i, s := range asking {
			s.step = stepWait
			if g := parseGrant(calls[i].Reply); g.state == grantValue && !r.c.queue.owesKey(s.key) {
				g.seen.due = false
				s.step, s.seen = stepVet, g.seen
			}
		}
		if spares.vet() != nil {
			break // a spare that cannot be checked is no spare
		}
	}
	for i, s := range slots {
		if spare := &spares.slots[i]; spare.step == stepDone {
			r.finish(s, spare.answer, false) // spares has reported its staleness
		}
	}
	return nil
}
