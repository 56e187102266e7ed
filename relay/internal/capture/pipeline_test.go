package capture

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay"
	"github.com/leasecache/leasecache/relay/internal/deliver"
	"github.com/leasecache/leasecache/relay/internal/mapping"
	"github.com/leasecache/leasecache/relay/internal/relaytest"
)

// fixture is a pipeline on a fake clock. Positions equal transaction numbers.
type fixture struct {
	*Pipeline[int, int]
	t       *testing.T
	tags    relaytest.Recorder
	visible chan struct{} // closed unless a test replaces it
	ended   chan error
}

func withPipeline(t *testing.T, repeatAfter time.Duration, test func(*testing.T, *fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{t: t, visible: make(chan struct{}), ended: make(chan error, 1)}
		close(f.visible)
		cfg := relaytest.Map("t=k")
		cfg.RepeatAfter, cfg.Logger = repeatAfter, slog.New(slog.DiscardHandler)
		engine, err := New(&f.tags, cfg)
		require.NoError(t, err)
		f.Pipeline = NewPipeline[int, int](engine, func(context.Context, []int) error {
			<-f.visible
			return nil
		})
		go func() { f.ended <- f.Follow(t.Context(), Every(time.Hour, func(context.Context) error { return nil })) }()
		test(t, f)
	})
}

func (f *fixture) commit(txn int, keys ...string) {
	require.NoError(f.t, f.Add(f.t.Context(), txn, time.Now(), &mapping.Tags{Keys: keys}))
	f.Mark(txn)
	synctest.Wait()
}

func (f *fixture) after(d time.Duration) (position int) {
	time.Sleep(d)
	synctest.Wait()
	position, _ = f.Position()
	return position
}

func TestLoneChangeLeavesWithNoDelay(t *testing.T) {
	withPipeline(t, 0, func(t *testing.T, f *fixture) {
		f.commit(1, "a")
		require.Equal(t, 1, f.after(0))
		require.Equal(t, []string{"a"}, f.tags.Take())
	})
}

func TestKeyIsTaggedAgainForEachLaterBatch(t *testing.T) {
	withPipeline(t, 0, func(t *testing.T, f *fixture) {
		f.visible = make(chan struct{})
		for txn := 1; txn <= 3; txn++ {
			f.commit(txn, "a")
		}
		require.Zero(t, f.after(time.Minute))
		require.Zero(t, f.tags.Count("a"))
		require.Equal(t, time.Minute, f.engine.Stats().Lag)
		close(f.visible)
		require.Equal(t, 3, f.after(0))
		require.Equal(t, 2, f.tags.Count("a"), "once for the first batch, once for the two that waited")
	})
}

func TestPositionDoesNotPassAnOwedRepeat(t *testing.T) {
	withPipeline(t, time.Minute, func(t *testing.T, f *fixture) {
		f.commit(1, "a")
		require.Zero(t, f.after(40*time.Second))
		f.commit(2, "a")
		f.commit(3)
		require.Zero(t, f.after(20*time.Second-1))
		require.Equal(t, 2, f.tags.Count("a"))
		require.Equal(t, 1, f.after(1))
		require.Equal(t, 3, f.tags.Count("a"))

		f.tags.Intercept(func([]string) error { return leasecache.ErrTagFailed })
		require.Equal(t, 1, f.after(10*time.Minute))
		f.tags.Intercept(nil)
		require.Equal(t, 3, f.after(maxBackoff))
		require.Equal(t, 4, f.tags.Count("a"))
	})
}

// flood adds distinct keys until the pipeline makes it wait, and returns how many.
func (f *fixture) flood(keyLength int) int {
	var added atomic.Int64
	go func() {
		for n := range 100_000 {
			key := fmt.Sprint(n, strings.Repeat("x", keyLength))
			if f.Add(f.t.Context(), 1, time.Now(), &mapping.Tags{Keys: []string{key}}) != nil {
				return
			}
			added.Add(1)
		}
	}()
	synctest.Wait()
	return int(added.Load())
}

func TestMemoryIsBounded(t *testing.T) {
	withPipeline(t, 0, func(t *testing.T, f *fixture) {
		f.tags.Intercept(func([]string) error { return leasecache.ErrTagFailed })
		require.LessOrEqual(t, f.flood(1), 2*deliver.BatchSize, "while tags fail")
	})
	withPipeline(t, time.Hour, func(t *testing.T, f *fixture) {
		const keyLength = 10_000
		require.Less(t, f.flood(keyLength)*keyLength, maxOwedBytes+3*maxBatchBytes, "while repeats are owed")
	})
}

func TestOnlyCurableFailuresAreRetried(t *testing.T) {
	withPipeline(t, 0, func(t *testing.T, f *fixture) {
		f.tags.Intercept(func([]string) error { return errors.Join(leasecache.ErrWrongType, leasecache.ErrTagFailed) })
		f.commit(1, "a")
		require.Zero(t, f.after(time.Minute))

		f.tags.Intercept(func([]string) error { return leasecache.ErrWrongType })
		require.Equal(t, 1, f.after(maxBackoff))
		require.EqualValues(t, 1, f.engine.Stats().Refused)

		f.tags.Intercept(func([]string) error { return leasecache.ErrClosed })
		f.commit(2, "a")
		require.ErrorIs(t, <-f.ended, leasecache.ErrClosed)
		require.Equal(t, 1, f.after(0))
	})
}

func TestBadConfigIsRefused(t *testing.T) {
	for want, edit := range map[string]func(*relay.Config){
		"no mappings":     func(c *relay.Config) { c.Mappings = nil },
		`name "a'b"`:      func(c *relay.Config) { c.Name = "a'b" },
		"at least 1ms":    func(c *relay.Config) { c.RepeatAfter = 2 },
		"{ is not closed": func(c *relay.Config) { c.Mappings[0].Key = "{" },
	} {
		cfg := relaytest.Map("t=k")
		edit(&cfg)
		_, err := New(&relaytest.Recorder{}, cfg)
		require.ErrorIs(t, err, relay.ErrSetup)
		require.ErrorContains(t, err, want)
	}
}
