package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/leasecache/leasecache/lab/internal/relayrig"
	"github.com/leasecache/leasecache/relay/outbox"
)

// A lag is the times from sending COMMIT to hearing from Redis that the entry
// changed.
type lag struct {
	by     string // who tagged, where a route has a choice
	sorted []time.Duration
}

func (l lag) quantile(q float64) time.Duration { return l.sorted[int(q*float64(len(l.sorted)))] }

func (b bench) measureLags(ctx context.Context, samples int) ([]lag, error) {
	relay, err := b.StartRelay(b.command)
	if err != nil {
		return nil, err
	}
	defer relay.Stop()
	if err := b.RDB.ConfigSet(ctx, "notify-keyspace-events", "Kh").Err(); err != nil {
		return nil, err
	}
	defer b.RDB.ConfigSet(ctx, "notify-keyspace-events", "")

	if !b.Outbox {
		l, err := b.sampleLag(ctx, samples, 10*time.Millisecond, false)
		return []lag{{"", l}}, err
	}
	// Pauses as long as the poll interval spread the commits evenly over it.
	byRelay, err := b.sampleLag(ctx, (samples+4)/5, 100*time.Millisecond, false)
	if err != nil {
		return nil, err
	}
	byWriter, err := b.sampleLag(ctx, samples, 10*time.Millisecond, true)
	return []lag{{", by the writer", byWriter}, {", by the relay", byRelay}}, err
}

func (b bench) sampleLag(ctx context.Context, samples int, maxPause time.Duration, writerTags bool) ([]time.Duration, error) {
	lags := make([]time.Duration, samples)
	for i := range lags {
		var err error
		if lags[i], err = b.timeCommit(ctx, i%b.marker+1, rand.N(maxPause), writerTags); err != nil {
			return nil, err
		}
	}
	slices.Sort(lags)
	return lags, nil
}

func (b bench) timeCommit(ctx context.Context, id int, pause time.Duration, writerTags bool) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel() // which also rolls back on an early return
	key, where := relayrig.Key(id), fmt.Sprint("id = ", id)
	if err := b.Warm(ctx, []string{key}); err != nil {
		return 0, err
	}
	changes := b.RDB.Subscribe(ctx, "__keyspace@0__:"+key)
	defer changes.Close()
	if _, err := changes.Receive(ctx); err != nil {
		return 0, err
	}
	statements, tags := b.Change(where), outbox.Tags{}
	if writerTags {
		statements, tags = []string{relayrig.Bump(where)}, outbox.Tags{Keys: []string{key}}
	}
	tx, err := relayrig.Begin(ctx, b.DB, statements)
	if err != nil {
		return 0, err
	}
	receipt, err := b.Box.Record(ctx, tx, tags)
	if err != nil {
		return 0, err
	}
	time.Sleep(pause)

	start, committed := time.Now(), make(chan error)
	go func() {
		err := tx.Commit()
		if err == nil {
			err = b.Box.Deliver(ctx, receipt)
		}
		committed <- err
	}()
	_, err = changes.ReceiveMessage(ctx)
	elapsed := time.Since(start)
	return elapsed, errors.Join(err, <-committed)
}
