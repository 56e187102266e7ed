package copies

import (
	"math/bits"
	"sync/atomic"
)

const (
	probes   = 4 // slots in which a copy may sit
	minSlots = 64
)

// An index finds copies without writing to memory that other cores read. It may
// lack any copy, so it can be replaced by an empty one at any time.
type index []atomic.Pointer[Copy]

// slotsFor returns a power of two that leaves at least half the slots empty.
func slotsFor(copies int) int { return max(1<<bits.Len(uint(2*copies)), minSlots) }

func (x index) slot(hash uint64, probe int) *atomic.Pointer[Copy] {
	return &x[(hash+uint64(probe))&uint64(len(x)-1)]
}

func (x index) find(key string, p keyPrint) *Copy {
	hash := p.hash()
	for i := range probes {
		if c := x.slot(hash, i).Load(); c != nil && c.isOf(key, p) {
			return c
		}
	}
	return nil
}

// add gives up if the slots are taken.
func (x index) add(c *Copy) {
	hash := c.print.hash()
	for i := range probes {
		s := x.slot(hash, i)
		if there := s.Load(); there == c || (there == nil && s.CompareAndSwap(nil, c)) {
			break
		}
	}
	// If c was retired meanwhile, that may have looked too early to find it here.
	if c.Expires() == 0 {
		x.remove(c)
	}
}

func (x index) remove(c *Copy) {
	hash := c.print.hash()
	for i := range probes {
		if s := x.slot(hash, i); s.Load() == c {
			s.CompareAndSwap(c, nil)
		}
	}
}
