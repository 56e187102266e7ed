package copies

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func newCache(t *testing.T, maxBytes int64) *Cache {
	c, err := New(NewLedger(), maxBytes)
	require.NoError(t, err)
	t.Cleanup(c.Close)
	return c
}

func (c *Cache) put(key, value string) {
	c.Put(Entry{Key: key, Value: value, Stamp: c.ledger.Stamp(), Expires: time.Hour})
}

// served returns what a hit would, or "".
func (c *Cache) served(key string) string {
	if cp := c.Get(key); cp != nil && cp.Expires() > 0 {
		return cp.Value
	}
	return ""
}

func (c *Cache) indexed() (n int64) {
	x := *c.index.Load()
	for i := range x {
		if x[i].Load() != nil {
			n++
		}
	}
	return n
}

func TestEveryByteOfAKeyAndItsLengthTellCopiesApart(t *testing.T) {
	seed := NewLedger().seed
	var keys []string
	for n := 1; n <= shortKey+8; n++ {
		zeros := strings.Repeat("\x00", n)
		keys = append(keys, zeros)
		for i := range n {
			keys = append(keys, zeros[:i]+"\xff"+zeros[i+1:])
		}
	}
	for _, key := range keys {
		cp := newCopy(&Entry{Key: key}, printOf(seed, key))
		for _, other := range keys {
			if cp.isOf(other, printOf(seed, other)) != (key == other) {
				t.Fatalf("the copy of %q is wrong about %q", key, other)
			}
		}
	}
}

func TestLongKeysWithOnePrintAreToldApart(t *testing.T) {
	a, b := strings.Repeat("a", shortKey+1), strings.Repeat("b", shortKey+1)
	require.False(t, newCopy(&Entry{Key: a}, keyPrint{}).isOf(b, keyPrint{}))
}

func TestAHitIsAlwaysTheLastPut(t *testing.T) {
	for _, maxBytes := range []int64{16 << 10, 1 << 20} { // with eviction and without
		c, want := newCache(t, maxBytes), map[string]string{}
		random := rand.New(rand.NewPCG(1, uint64(maxBytes)))
		for step := range 10_000 {
			n := random.IntN(500)
			key := fmt.Sprint(strings.Repeat("k", n%40), n)
			switch op := random.IntN(2500); {
			case op == 0:
				c.ledger.Reset(c)
				clear(want)
			case op < 250:
				c.Drop(key)
				delete(want, key)
			case op < 1000:
				want[key] = fmt.Sprint(step)
				c.put(key, want[key])
			default:
				if got := c.served(key); got != "" || maxBytes == 1<<20 {
					require.Equal(t, want[key], got, "step %d", step)
				}
			}
		}
		entries, bytes := c.Size()
		require.LessOrEqual(t, bytes, maxBytes)
		require.LessOrEqual(t, c.indexed(), entries, "the index keeps evicted copies alive")
	}
}

// A hit finds a copy in otter and is held up. The key is dropped. Then the hit
// adds the copy to the index.
func TestACopyDroppedOnItsWayToTheIndexIsNotKept(t *testing.T) {
	c := newCache(t, 1<<20)
	c.put("k", "old")
	found, _ := c.otter.GetIfPresent("k")
	c.Drop("k")
	c.index.Load().add(found.Copy)
	require.Empty(t, c.served("k"))
	require.Zero(t, c.indexed())
}

func TestHitsInTheIndexKeepHotCopiesThroughAScan(t *testing.T) {
	const hot, steps = 50, 10_000
	c := newCache(t, 300*(overhead+16))
	missed := func(key string) bool {
		if c.served(key) != "" {
			return false
		}
		c.put(key, "v")
		return true
	}
	misses := 0
	for i := range steps {
		for _, lag := range []int{0, 20, 40} { // a few hits, so that otter has a choice to make
			missed(fmt.Sprint("cold", i-lag))
		}
		if missed(fmt.Sprint("hot", i%hot)) && i > steps/2 {
			misses++
		}
	}
	require.Less(t, misses, hot)
}
