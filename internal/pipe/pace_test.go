package pipe

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// leaving returns the sizes of the pipelines in which callers who are all queued
// leave before any is answered.
func leaving(callers int) (sizes []int) {
	l := newLane(nil, 0)
	l.blocked = true // so that none leaves by overtaking
	l.small = make([]*request, callers)
	for l.countCrowd(); l.due(); l.countCrowd() {
		n := min(l.share(), len(l.small))
		l.workers = append(l.workers, &worker{batch: l.small[:n]})
		l.small, sizes = l.small[n:], append(sizes, n)
	}
	return sizes
}

func TestACrowdLeavesInThreeFullPipelines(t *testing.T) {
	require.Equal(t, []int{1}, leaving(1))
	require.Equal(t, []int{minShare, minShare, 1}, leaving(2*minShare+1))
	for callers := nearPipelines * minShare; callers <= nearPipelines*maxBatch; callers++ {
		third := callers / 3
		require.Equal(t, []int{third, third, third}, leaving(callers), "%d callers", callers)
	}
}

func TestOnlyACrowdsLastFewWaitForTwoPipelines(t *testing.T) {
	l := newLane(nil, 0)
	l.blocked = true
	inFlight := &worker{batch: make([]*request, minShare)}
	l.small, l.workers = make([]*request, 1), []*worker{inFlight, inFlight}
	l.countCrowd()
	require.True(t, l.due())
	l.crowd = nearPipelines * minShare
	require.False(t, l.due())
	l.workers = l.workers[:1]
	require.True(t, l.due())
}
