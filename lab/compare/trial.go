package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"
)

// trial puts one strategy through the workload.
type trial struct {
	workload
	strategy  strategy
	redisAddr string
	dsn       string
	settle    time.Duration // how long entries get to recover once the writes have stopped

	tap       wiretap
	hotLoads  timeline
	processes []process
	caches    []cache
}

func (t *trial) run(ctx context.Context) (r result, err error) {
	defer func() { err = errors.Join(err, t.stop()) }()
	if err := t.start(ctx); err != nil {
		return r, fmt.Errorf("start: %w", err)
	}
	if err := t.warm(ctx); err != nil {
		return r, fmt.Errorf("warm the cache: %w", err)
	}

	t.tap.statements.take()
	t.hotLoads.take()
	outcomes, err := t.play(ctx)
	if err != nil {
		return r, err
	}
	statements, hotLoads := t.tap.statements.take(), t.hotLoads.take()

	lastReads, err := t.probe(ctx, newHistory(outcomes))
	if err != nil {
		return r, fmt.Errorf("look for stale entries: %w", err)
	}
	r = judge(outcomes, lastReads)
	r.strategy, r.peakQueries, r.peakHotLoads = t.strategy, peakPerSecond(statements), peakPerSecond(hotLoads)
	return r, nil
}

// start empties both servers and starts the instances.
func (t *trial) start(ctx context.Context) error {
	for range instances {
		db, err := openPool(ctx, t.dsn, t.poolSize, &t.tap)
		if err != nil {
			return err
		}
		t.processes = append(t.processes, process{rdb: t.dialRedis(), db: db})
	}
	first := t.processes[0]
	if err := errors.Join(first.rdb.FlushAll(ctx).Err(), resetItems(ctx, first.db, t.keys)); err != nil {
		return err
	}
	for _, p := range t.processes {
		c, err := t.strategy.start(ctx, p)
		if err != nil {
			return err
		}
		t.caches = append(t.caches, c)
	}
	return nil
}

func (t *trial) dialRedis() *redis.Client {
	return redis.NewClient(&redis.Options{Addr: t.redisAddr})
}

func (t *trial) stop() error {
	var errs []error
	for _, c := range t.caches {
		errs = append(errs, c.close())
	}
	for _, p := range t.processes {
		p.db.Close()
		errs = append(errs, p.rdb.Close())
	}
	return errors.Join(errs...)
}

// warm reads each row once, so that the run shows a cache in service and not
// its first minute.
func (t *trial) warm(ctx context.Context) error {
	reads := make([]outcome, t.keys)
	for row := range reads {
		reads[row].request = request{row: row, instance: row % instances}
	}
	return t.readAll(ctx, reads)
}

// play starts each request at its time, whether or not earlier ones have ended:
// a slow strategy gets the same traffic as a fast one.
func (t *trial) play(ctx context.Context) ([]outcome, error) {
	schedule := t.schedule()
	outcomes := make([]outcome, len(schedule))
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var running sync.WaitGroup
	begin := time.Now()
	for i, r := range schedule {
		if ctx.Err() != nil {
			break
		}
		time.Sleep(r.at - time.Since(begin))
		o := &outcomes[i]
		o.request, o.start = r, time.Now()
		o.late = o.start.Sub(begin) - r.at
		running.Go(func() {
			if err := t.perform(ctx, o); err != nil {
				fail(err)
			}
		})
	}
	running.Wait()
	return outcomes, context.Cause(ctx)
}

func (t *trial) perform(ctx context.Context, o *outcome) error {
	switch {
	case o.crash:
		return t.writeAndCrash(ctx, o)
	case o.write:
		err := t.write(ctx, t.caches[o.instance], o)
		o.end = time.Now()
		return err
	default:
		return t.read(ctx, o, t.query)
	}
}

func (t *trial) read(ctx context.Context, o *outcome, query time.Duration) error {
	r := o.request // a background load may outlive this call
	value, err := t.caches[r.instance].read(ctx, keyOf(r.row), func(ctx context.Context) (string, error) {
		if r.row < hotKeys {
			t.hotLoads.mark()
		}
		defer time.Sleep(r.pause)
		return selectItem(ctx, t.processes[r.instance].db, r.row, query)
	})
	o.end = time.Now()
	if err == nil {
		o.version, err = versionOf(value)
	}
	return err
}

func (t *trial) write(ctx context.Context, c cache, o *outcome) error {
	return c.write(ctx, keyOf(o.row), func(ctx context.Context, db querier) (string, error) {
		value, err := updateItem(ctx, db, o.row)
		if err == nil {
			o.version, err = versionOf(value)
		}
		return value, err
	})
}

// writeAndCrash runs the strategy's usual write in a process of its own, whose
// Redis client is closed for good the moment the commit is acknowledged. To the
// servers that is a kill: no later command, retry or timer of it gets through.
func (t *trial) writeAndCrash(ctx context.Context, o *outcome) error {
	rdb := t.dialRedis()
	kill := sync.OnceValue(rdb.Close)
	c, err := t.strategy.start(ctx, process{rdb: rdb, db: t.processes[o.instance].db, job: true})
	if err != nil {
		return errors.Join(err, kill())
	}
	err = t.write(afterCommit(ctx, func() {
		o.end = time.Now()
		_ = kill() // its error is returned below
	}), c, o)
	_ = c.close() // what a dead process would have said is lost
	if o.end.IsZero() {
		return errors.Join(errors.New("a writer that was to crash never committed"), err, kill())
	}
	return kill()
}

// probe reads every written row through every instance until none is stale or
// the time to settle is up, and returns the last round of reads. It asks the
// strategy rather than Redis, so that copies in process memory count too.
func (t *trial) probe(ctx context.Context, written history) ([]outcome, error) {
	const interval = 250 * time.Millisecond
	var reads []outcome
	for row := range written {
		for instance := range instances {
			reads = append(reads, outcome{request: request{row: row, instance: instance}})
		}
	}
	for deadline := time.Now().Add(t.settle); ; time.Sleep(interval) {
		last := time.Now().After(deadline)
		if err := t.readAll(ctx, reads); err != nil {
			return nil, err
		}
		if stale, _ := written.staleRows(reads); stale == 0 || last {
			return reads, nil
		}
	}
}

// readAll makes reads that are no part of the workload, with instant queries.
func (t *trial) readAll(ctx context.Context, reads []outcome) error {
	var g errgroup.Group
	g.SetLimit(instances * t.poolSize)
	for i := range reads {
		g.Go(func() error {
			reads[i].start = time.Now()
			return t.read(ctx, &reads[i], 0)
		})
	}
	return g.Wait()
}
