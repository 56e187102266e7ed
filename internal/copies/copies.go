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

// Copy is an entry as it stood when it was fresh. It is never modified.
type Copy struct {
	Value   string
	Stamp   Stamp         // taken before Redis was asked
	Expires time.Duration // on the monotonic clock
	Rare    *Rare         // nil for most, which keeps a hit within few cache lines
}

// Rare is what few copies need.
type Rare struct {
	Groups []string
	Absent bool
}

// Groups returns the groups that the copy is in.
func (c *Copy) Groups() []string {
	if c.Rare == nil {
		return nil
	}
	return c.Rare.Groups
}

// Absent reports whether the copy stands for a row that was not found.
func (c *Copy) Absent() bool { return c.Rare != nil && c.Rare.Absent }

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

// Reset invalidates every copy, and every read in flight.
func (l *Ledger) Reset() { raise(&l.reset, l.now.Add(1)) }

// DropGroup invalidates the copies in a group, and reads of them in flight.
func (l *Ledger) DropGroup(group string) { raise(&l.groups[l.stripe(group)], l.now.Add(1)) }

func (l *Ledger) stripe(name string) uint64 { return maphash.String(l.seed, name) % stripes }

func (l *Ledger) current(c *Copy) bool {
	if l.reset.Load() > uint64(c.Stamp) {
		return false
	}
	for _, group := range c.Groups() {
		if l.groups[l.stripe(group)].Load() > uint64(c.Stamp) {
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
		Weigher:       func(key string, c Copy) uint32 { return uint32(weight(key, &c)) },
		Executor:      func(evict func()) { evict() }, // inline, so that a burst cannot outrun eviction
	})
	return &Cache{ledger: ledger, maxBytes: maxBytes, otter: o}, err
}

func weight(key string, c *Copy) int64 {
	n := int64(len(key) + len(c.Value))
	for _, group := range c.Groups() {
		n += int64(len(group)) + 32
	}
	return n + n/4 + overhead // the allocator rounds up by as much as a quarter
}

// Get reports whether key has a copy that is still valid, and puts it in cp.
func (c *Cache) Get(key string, now time.Duration, cp *Copy) (ok bool) {
	*cp, ok = c.otter.GetIfPresent(key)
	return ok && now < cp.Expires && c.ledger.current(cp)
}

// Put keeps cp unless key has been dropped since cp.Stamp.
func (c *Cache) Put(key string, cp *Copy) {
	if weight(key, cp) > min(c.maxBytes, math.MaxUint32) {
		return
	}
	key = strings.Clone(key) // it may be a slice of something far larger
	s := &c.ledger.keys[c.ledger.stripe(key)]
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dropped <= uint64(cp.Stamp) && c.ledger.current(cp) {
		c.otter.Set(key, *cp)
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

// Clear frees the memory of copies that Ledger.Reset has invalidated.
func (c *Cache) Clear() { c.otter.InvalidateAll() }

// Size returns the number of copies and the bytes charged for them.
func (c *Cache) Size() (entries, bytes int64) {
	c.otter.CleanUp()
	return int64(c.otter.EstimatedSize()), int64(c.otter.WeightedSize())
}

// Close frees the Cache.
func (c *Cache) Close() {
	c.Clear()
	c.otter.StopAllGoroutines()
}
