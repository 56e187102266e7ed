// Package counter counts from many cores without making them share a cache line.
package counter

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// Size is the number of counters in a Set.
const Size = 32

type stripe [Size]atomic.Uint64

// Set is a fixed group of counters.
type Set struct {
	stripes []stripe
	nearby  sync.Pool // of *stripe; a pool hands a core the item it used last
}

// New returns a Set with every counter at zero.
func New() *Set {
	s := &Set{stripes: make([]stripe, max(32, 2*runtime.GOMAXPROCS(0)))}
	var next atomic.Uint64
	s.nearby.New = func() any { return &s.stripes[next.Add(1)%uint64(len(s.stripes))] }
	return s
}

// Inc adds one to counter i.
func (s *Set) Inc(i int) {
	st := s.nearby.Get().(*stripe)
	st[i].Add(1)
	s.nearby.Put(st)
}

// Load returns counter i.
func (s *Set) Load(i int) uint64 {
	var n uint64
	for j := range s.stripes {
		n += s.stripes[j][i].Load()
	}
	return n
}
