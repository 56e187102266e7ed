package copies

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
)

const stripes = 4096

// Stamp is a point in the order of invalidations. Zero is before all of them.
type Stamp uint64

// Ledger remembers, in fixed space, when keys and groups were last dropped.
// Names that share a stripe cost each other a miss, never a wrong answer.
type Ledger struct {
	seed   maphash.Seed
	reset  atomic.Uint64
	groups [stripes]atomic.Uint64
	keys   [stripes]keyStripe
	now    atomic.Uint64
}

type keyStripe struct {
	mu      sync.Mutex
	dropped uint64
}

// NewLedger returns an empty Ledger.
func NewLedger() *Ledger {
	l := &Ledger{seed: maphash.MakeSeed()}
	l.Reset()
	return l
}

// Stamp returns the present point.
func (l *Ledger) Stamp() Stamp { return Stamp(l.now.Load()) }

// Reset invalidates every read in flight, and empties the caches.
func (l *Ledger) Reset(caches ...*Cache) {
	raise(&l.reset, l.now.Add(1))
	for i := range l.keys {
		l.keys[i].await()
	}
	for _, c := range caches {
		c.otter.InvalidateAll()
	}
}

// await lets a Put that has already checked its stamp finish.
func (s *keyStripe) await() {
	s.mu.Lock()
	defer s.mu.Unlock()
}

// DropGroup invalidates the copies in a group, and reads of them in flight.
func (l *Ledger) DropGroup(group string) { raise(&l.groups[l.stripe(group)], l.now.Add(1)) }

func (l *Ledger) stripe(name string) uint64 { return maphash.String(l.seed, name) % stripes }

func (l *Ledger) groupsCurrent(r *rare) bool {
	for _, group := range r.groups {
		if l.groups[l.stripe(group)].Load() > uint64(r.stamp) {
			return false
		}
	}
	return true
}

func raise(v *atomic.Uint64, to uint64) {
	for old := v.Load(); old < to && !v.CompareAndSwap(old, to); old = v.Load() {
	}
}
