package counter

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestCountsFromManyGoroutinesAddUp(t *testing.T) {
	s := New()
	var counting sync.WaitGroup
	for range 200 {
		counting.Go(func() {
			for range 50 {
				s.Inc(Size - 1)
			}
		})
	}
	counting.Wait()
	require.EqualValues(t, 200*50, s.Load(Size-1))
	require.Zero(t, s.Load(0))
}
