package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/leasecache/leasecache/lab/internal/relayrig"
	"github.com/leasecache/leasecache/relay/outbox"
)

// Tags alone are sent in pipelines of this many keys, this many at once.
const (
	pipelineKeys = 1000
	pipelines    = 4
)

// settleLimit is how long a tag may trail the marker before it counts as lost.
const settleLimit = 30 * time.Second

type drain struct {
	rate, alone float64 // keys per second
	peakRSS     int64
}

func (d drain) ratio() float64 { return d.rate / d.alone }

// drainSmall returns the round with the median ratio.
func (b bench) drainSmall(ctx context.Context, n, rounds int) (drain, error) {
	change := strings.Join(b.Change("id = i"), "; ")
	loop := fmt.Sprintf("DO $$ BEGIN FOR i IN 1..%d LOOP %s; COMMIT; END LOOP; END $$", n, change)
	if b.Dialect == outbox.MySQL {
		loop = fmt.Sprintf("FOR i IN 1..%d DO START TRANSACTION; %s; COMMIT; END FOR", n, change)
	}
	keys := relayrig.Keys(1, n)
	drains := make([]drain, rounds)
	for i := range drains {
		var err error
		if drains[i], err = b.drain(ctx, keys, keys, func() error { return b.Exec(ctx, loop) }); err != nil {
			return drain{}, err
		}
	}
	slices.SortFunc(drains, func(a, b drain) int { return cmp.Compare(a.ratio(), b.ratio()) })
	return drains[rounds/2], nil
}

func (b bench) drainLarge(ctx context.Context, n int) (drain, error) {
	keys := relayrig.Keys(1, n)
	var cached []string
	for i := 0; i < n; i += 100 {
		cached = append(cached, keys[i])
	}
	return b.drain(ctx, keys, cached, func() error {
		return relayrig.Commit(ctx, b.DB, b.Change(fmt.Sprint("id <= ", n)))
	})
}

// drain times tags alone, and then a new relay on the backlog that write makes,
// from the start of its process. Both meet a Redis that holds just cached.
func (b bench) drain(ctx context.Context, keys, cached []string, write func() error) (d drain, err error) {
	marker := []string{relayrig.Key(b.marker)}
	if err := b.reset(ctx, cached); err != nil {
		return d, err
	}
	if d.alone, err = b.tagAlone(ctx, keys); err != nil {
		return d, err
	}
	if err := b.reset(ctx, slices.Concat(cached, marker)); err != nil {
		return d, err
	}
	if err := write(); err != nil {
		return d, err
	}
	if err := relayrig.Commit(ctx, b.DB, b.Change(fmt.Sprint("id = ", b.marker))); err != nil {
		return d, err
	}
	want, err := b.Load(ctx, marker)
	if err != nil {
		return d, err
	}

	start := time.Now()
	relay, err := b.StartRelay(b.command)
	if err != nil {
		return d, err
	}
	if err := relayrig.Await(ctx, 10*time.Minute, func() (bool, error) {
		time.Sleep(5 * time.Millisecond) // looking more often would slow the drain
		got, err := b.Cache.FetchBatch(ctx, marker, relayrig.TTL, b.Load)
		return maps.Equal(got, want), err
	}); err != nil {
		return d, fmt.Errorf("waiting for the last commit to be tagged: %w\n%s", err, relay.Output())
	}
	// A relay has several tag calls in flight, so the marker can land ahead of the
	// rows before it. The clock runs until a sample of the last tenth has too.
	var newest []string
	for i := len(cached) - 1; i >= len(cached)*9/10; i -= max(1, len(cached)/1000) {
		newest = append(newest, cached[i])
	}
	if _, err := b.Settle(ctx, newest, settleLimit); err != nil {
		return d, err
	}
	d.rate = float64(len(keys)) / time.Since(start).Seconds()

	stale, err := b.Settle(ctx, cached, settleLimit)
	if err != nil {
		return d, err
	}
	if len(stale) > 0 {
		return d, fmt.Errorf("%d entries were still stale after the drain, such as %s", len(stale), stale[0])
	}
	d.peakRSS, err = relay.StopAndMeasure()
	return d, err
}

func (b bench) reset(ctx context.Context, cached []string) error {
	if err := b.RDB.FlushAll(ctx).Err(); err != nil {
		return err
	}
	return b.Warm(ctx, cached)
}

func (b bench) tagAlone(ctx context.Context, keys []string) (perSecond float64, err error) {
	var g errgroup.Group
	g.SetLimit(pipelines)
	start := time.Now()
	for chunk := range slices.Chunk(keys, pipelineKeys) {
		g.Go(func() error { return b.Cache.TagAsDeletedContext(ctx, chunk...) })
	}
	err = g.Wait()
	return float64(len(keys)) / time.Since(start).Seconds(), err
}
