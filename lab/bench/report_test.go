package main

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestARaceIsTooCloseOnEitherSideOfItsTarget(t *testing.T) {
	split := func(above, below int) []float64 {
		return slices.Concat(slices.Repeat([]float64{1.5}, above), slices.Repeat([]float64{0.5}, below))
	}
	for _, g := range []goal{atLeast(0.9), atMost(0.9)} {
		assert.True(t, g.tooClose(split(59, 41)))
		assert.True(t, g.tooClose(split(41, 59)))
		assert.False(t, g.tooClose(split(60, 40)))
		assert.False(t, g.tooClose(split(40, 60)))
	}
	assert.False(t, goal{}.tooClose(split(1, 0)), "there is no target")
}
