package copies

import (
	"encoding/binary"
	"hash/maphash"
	"math/bits"
)

// shortKey is the longest key that its print spells out.
const shortKey = 24

// A keyPrint stands for a key in three words. Two short keys of one length are
// equal if their prints are, so they are hashed and compared in registers.
type keyPrint struct{ head, middle, tail uint64 }

func printOf(seed maphash.Seed, key string) (p keyPrint) {
	switch n := len(key); {
	case n > shortKey:
		p.head = maphash.String(seed, key)
	case n >= 8:
		p = keyPrint{word(key), word(key[n/2-4:]), word(key[n-8:])}
	default:
		for i := range n {
			p.head = p.head<<8 | uint64(key[i])
		}
	}
	return p
}

func word(s string) uint64 { return binary.LittleEndian.Uint64([]byte(s[:8])) }

// hash need not withstand chosen keys: those that collide are found in otter.
func (p keyPrint) hash() uint64 {
	const spread = 0x9e3779b97f4a7c15 // 2^64 over the golden ratio
	fold := func(x uint64) uint64 {
		hi, lo := bits.Mul64(x, spread)
		return hi ^ lo
	}
	return fold(fold(fold(p.head)+p.middle) + p.tail)
}
