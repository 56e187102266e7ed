package write

import (
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/store"
)

// numbered returns tags that differ in each of their fields.
func numbered(from, to int) (tags []loggedTag) {
	for n := from; n < to; n++ {
		target := store.Target{Name: "key:" + strconv.Itoa(n), Group: n%2 == 0}
		tags = append(tags, loggedTag{target, store.Version{N: int64(n), Set: n%3 == 0}, n%5 == 0})
	}
	return tags
}

func TestALogKeepsItsNewestTags(t *testing.T) {
	for _, turnEvery := range []int{7, pageTags + 1, 4 * maxLogged} {
		var log tagLog
		tags := numbered(0, 3*maxLogged+5)
		for i, tag := range tags {
			if log.add(tag); i%turnEvery == 0 {
				log.turnPage()
			}
		}
		kept := slices.Collect(log.all)
		require.GreaterOrEqual(t, len(kept), maxLogged)
		require.LessOrEqual(t, len(kept), maxLogged+pageTags)
		require.True(t, slices.Equal(tags[len(tags)-len(kept):], kept))
		require.Equal(t, tags[len(tags)-1], log.newest())
	}
}

func TestALogNeverForgetsATagEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log tagLog
		add := func(tags []loggedTag) {
			for _, tag := range tags {
				log.add(tag)
			}
		}
		add(numbered(0, 3))
		log.turnPage()
		between := clock.Mono()
		time.Sleep(time.Second)
		log.turnPage()
		add(numbered(3, 2*pageTags))

		old := log.cut(between)
		require.Equal(t, numbered(0, 3), slices.Collect(old.all))
		rest := log.cut(stillOpen)
		require.Equal(t, numbered(3, 2*pageTags), slices.Collect(rest.all))
		require.Zero(t, log.size)
		require.Empty(t, log.pages)
	})
}
