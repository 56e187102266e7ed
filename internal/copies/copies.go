// Package copies holds in-process copies of entries, and refuses a copy that
// was read before an invalidation which has been applied since.
package copies

import (
	"hash/maphash"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
)

const (
	stripes = 4096

	// overhead is what a copy costs beside its strings: the Copy, otter's node,
	// and a share of its table and frequency sketch.
	overhead = 256
)

// Stamp is a point in the order of invalidations. Zero is before all of them.
type Stamp uint64

// Copy is an entry as it stood when it was fresh. It has four words, the most
// that the compiler keeps in registers, which a hit's speed depends on.
type Copy struct {
	Value   string
	Expires time.Duration // on the monotonic clock
	rare    *rare
}

// rare is what few copies need.
type rare struct {
	groups []string
	stamp  Stamp
	absent bool
}

// NewCopy returns a copy of what was read after stamp was taken.
func NewCopy(value string, absent bool, groups []string, stamp Stamp, expires time.Duration) Copy {
	c := Copy{Value: value, Expires: expires}
	if absent || len(groups) > 0 {
		c.rare = &rare{groups, stamp, absent}
	}
	return c
}

// Groups returns the groups that the copy is in.
func (c Copy) Groups() []string {
	if c.rare == nil {
		return nil
	}
	return c.rare.groups
}

// Absent reports whether the copy stands for a row that was not found.
func (c Copy) Absent() bool { return c.rare != nil && c.rare.absent }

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

// Cache holds copies up to a number of bytes.
type Cache struct {
	ledger   *Ledger
	maxBytes int64
	otter    *otter.Cache[string, Copy]
}

// New returns an empty Cache. Several may share a Ledger.
func New(ledger *Ledger, maxBytes int64) (*Cache, error) {
	o, err := otter.New(&otter.Options[string, Copy]{
		MaximumWeight: uint64(maxBytes),
		Weigher:       func(key string, c Copy) uint32 { return uint32(weight(key, c)) },
		Executor:      func(evict func()) { evict() }, // inline, so that a burst cannot outrun eviction
	})
	return &Cache{ledger: ledger, maxBytes: maxBytes, otter: o}, err
}

func weight(key string, c Copy) int64 {
	n := int64(len(key) + len(c.Value))
	for _, group := range c.Groups() {
		n += int64(len(group)) + 32
	}
	return n + n/4 + overhead // the allocator rounds up by as much as a quarter
}

// Get returns the copy of key, unless it has been invalidated. It may have expired.
func (c *Cache) Get(key string) (Copy, bool) {
	cp, ok := c.otter.GetIfPresent(key)
	return cp, ok && (cp.rare == nil || c.ledger.groupsCurrent(cp.rare))
}

// Put keeps cp unless key has been dropped since stamp.
func (c *Cache) Put(key string, cp Copy, stamp Stamp) {
	if weight(key, cp) > min(c.maxBytes, math.MaxUint32) {
		return
	}
	key = strings.Clone(key) // it may be a slice of something far larger
	s := &c.ledger.keys[c.ledger.stripe(key)]
	s.mu.Lock()
	defer s.mu.Unlock()
	if max(s.dropped, c.ledger.reset.Load()) <= uint64(stamp) {
		c.otter.Set(key, cp)
	}
}

// Drop removes the copy of key and invalidates reads of it in flight.
func (c *Cache) Drop(key string) {
	s := &c.ledger.keys[c.ledger.stripe(key)]
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropped = c.ledger.now.Add(1)
	c.otter.Invalidate(key)
}

// Size returns the number of copies and the bytes charged for them.
func (c *Cache) Size() (entries, bytes int64) {
	c.otter.CleanUp()
	return int64(c.otter.EstimatedSize()), int64(c.otter.WeightedSize())
}

// Close frees the Cache.
func (c *Cache) Close() {
	c.ledger.Reset(c)
	c.otter.StopAllGoroutines()
}
