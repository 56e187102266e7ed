// Package counter counts from many cores without making them share a cache line.
package counter

import (
	"math/bits"
	"runtime"
	"sync/atomic"
	"unsafe"
)

// Size is the number of counters in a Set.
const Size = 32

type stripe [Size]atomic.Uint64

// Set is a fixed group of counters.
type Set struct {
	stripes []stripe
}

// New returns a Set with every counter at zero.
func New() *Set {
	return &Set{stripes: make([]stripe, max(64, 8*runtime.GOMAXPROCS(0)))}
}

// Inc adds one to counter i. The address of the goroutine's stack chooses the
// stripe, since Go has no quicker way to tell goroutines apart. It is used only
// as a number, and any stripe would give the right total.
func (s *Set) Inc(i int) {
	var onStack byte
	const spread = 0x9e3779b97f4a7c15 // 2^64 over the golden ratio
	n, _ := bits.Mul64(uint64(uintptr(unsafe.Pointer(&onStack)))*spread, uint64(len(s.stripes)))
	s.stripes[n][i].Add(1)
}

// Load returns counter i.
func (s *Set) Load(i int) uint64 {
	var n uint64
	for j := range s.stripes {
		n += s.stripes[j][i].Load()
	}
	return n
}
