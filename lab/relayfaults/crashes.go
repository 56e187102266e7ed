package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/leasecache/leasecache/internal/testserver"
	"github.com/leasecache/leasecache/lab/internal/relayrig"
)

const (
	writers = 4

	// witnesses is the number of cached items that nobody writes. If they are
	// still cached at the end, Redis did not come clean by losing its data.
	witnesses = 100

	// settleLimit is how long the relay has to catch up after the last write.
	settleLimit = 30 * time.Second
)

// A crashRun writes each item once, so that no later tag hides a lost one.
type crashRun struct {
	settings
	rig     *relayrig.Rig
	rng     *rand.Rand
	command string // empty in the control
	relay   *testserver.Program
	begun   atomic.Int64 // writes

	fatalKeys              []string // the last of each killed writer
	relayKills, redisKills int
	committed              int
	stale                  []string
}

func checkCrashes(ctx context.Context, w io.Writer, s settings, routes []relayrig.Route) error {
	command, remove, err := relayrig.BuildCommand(ctx)
	if err != nil {
		return err
	}
	defer remove()

	const line = "%-19s %-6v %7v %13v %12v %12v %14v %20v\n"
	fmt.Fprintf(w, line, "route", "relay", "writes", "writer kills", "relay kills", "Redis kills", "stale entries", "from killed writers")
	var failures []error
	for _, route := range routes {
		for _, variant := range []struct{ relay, command string }{{"on", command}, {"off", ""}} {
			r := &crashRun{settings: s, command: variant.command, rng: rand.New(rand.NewPCG(s.seed, 0))}
			if err := r.run(ctx, route); err != nil {
				return fmt.Errorf("%s, relay %s: %w", route.Name, variant.relay, err)
			}
			orphaned := len(slices.DeleteFunc(slices.Clone(r.fatalKeys), func(key string) bool { return !slices.Contains(r.stale, key) }))
			fmt.Fprintf(w, line, route.Name, variant.relay, r.committed, len(r.fatalKeys), r.relayKills, r.redisKills, len(r.stale), orphaned)
			switch {
			case r.command != "" && len(r.stale) > 0:
				failures = append(failures, fmt.Errorf("%s: %d stale entries, such as %s", route.Name, len(r.stale), r.stale[0]))
			case r.command == "" && orphaned == 0:
				failures = append(failures, fmt.Errorf("%s: killed writers left nothing stale even without the relay", route.Name))
			}
		}
	}
	fmt.Fprintln(w)
	return errors.Join(failures...)
}

func (r *crashRun) run(ctx context.Context, route relayrig.Route) (err error) {
	// Redis writes its log before it replies, so SIGKILL loses nothing even
	// without fsync.
	r.rig, err = relayrig.Start(ctx, route, r.writes+witnesses, "--appendonly", "yes", "--appendfsync", "no")
	if err != nil {
		return err
	}
	defer r.rig.Stop()
	if err := r.rig.Warm(ctx, relayrig.Keys(1, r.writes+witnesses)); err != nil {
		return err
	}
	if err := r.startRelay(); err != nil {
		return err
	}
	for i := range r.rounds {
		if err := r.round(ctx, i); err != nil {
			return err
		}
	}
	return r.judge(ctx)
}

// round runs its share of the writes, and one fault in their first half.
func (r *crashRun) round(ctx context.Context, i int) error {
	first, last := i*r.writes/r.rounds+1, (i+1)*r.writes/r.rounds
	strikeAt := int64(first + r.rng.IntN((last-first)/2))
	downtime := time.Duration(r.rng.Int64N(int64(r.outage)))
	jobs := make(chan job, last-first+1)
	for id := first; id <= last; {
		j := job{r.rig.Route, r.rig.DSN, r.rig.Redis.Addr, id, min(id+20+r.rng.IntN(160), last)}
		r.fatalKeys = append(r.fatalKeys, relayrig.Key(j.Last))
		jobs <- j
		id = j.Last + 1
	}
	close(jobs)

	g, ctx := errgroup.WithContext(ctx)
	for range writers {
		g.Go(func() error {
			for j := range jobs {
				if err := r.write(ctx, j); err != nil {
					return err
				}
			}
			return nil
		})
	}
	g.Go(func() error {
		if err := relayrig.Await(ctx, time.Minute, func() (bool, error) { return r.begun.Load() >= strikeAt, nil }); err != nil {
			return fmt.Errorf("waiting for write %d: %w", strikeAt, err)
		}
		return r.strike(i, downtime)
	})
	return g.Wait()
}

// write runs a writer, and a reader of the very item that it is changing, so
// that fills race with commits and tags.
func (r *crashRun) write(ctx context.Context, j job) error {
	id := j.First
	var readers errgroup.Group
	readers.SetLimit(1)
	err := j.spawn(ctx, func() {
		r.begun.Add(1)
		key := relayrig.Key(id)
		id++
		readers.TryGo(func() error {
			ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
			defer cancel()
			return r.rig.Warm(ctx, []string{key})
		})
	})
	_ = readers.Wait() // reads fail while Redis is down
	return err
}

// strike takes the three faults in turn.
func (r *crashRun) strike(round int, downtime time.Duration) error {
	killsRedis, killsRelay := round%3 != 0, round%3 != 1
	if killsRedis {
		r.rig.Redis.Kill()
		r.redisKills++
		time.Sleep(downtime)
	}
	// After an outage the relay dies holding changes that it has read and
	// could not tag.
	if killsRelay && r.relay != nil {
		r.relay.Stop()
		r.relayKills++
		time.Sleep(downtime / 10)
	}
	if killsRedis {
		if err := r.rig.Redis.Restart(); err != nil {
			return err
		}
	}
	if killsRelay {
		return r.startRelay()
	}
	return nil
}

func (r *crashRun) startRelay() (err error) {
	if r.command != "" {
		r.relay, err = r.rig.StartRelay(r.command)
	}
	return err
}

func (r *crashRun) judge(ctx context.Context) (err error) {
	if err := r.rig.DB.QueryRowContext(ctx, "SELECT COUNT(*) FROM items WHERE version = 2").Scan(&r.committed); err != nil {
		return err
	}
	if r.committed != r.writes {
		return fmt.Errorf("%d of %d writes committed", r.committed, r.writes)
	}
	unwritten := relayrig.Keys(r.writes+1, r.writes+witnesses)
	var lost atomic.Int64
	// The client's breaker may still be open from the last outage.
	if waitErr := relayrig.Await(ctx, settleLimit, func() (bool, error) {
		_, err = r.rig.Cache.FetchBatch(ctx, unwritten, relayrig.TTL, func(ctx context.Context, keys []string) (map[string]string, error) {
			lost.Add(int64(len(keys)))
			return r.rig.Load(ctx, keys)
		})
		return err == nil, nil
	}); waitErr != nil {
		return errors.Join(waitErr, err)
	}
	if lost.Load() > 0 {
		return fmt.Errorf("%d entries that nobody wrote are gone, so the run proves nothing", lost.Load())
	}
	limit := settleLimit
	if r.command == "" {
		limit = 0 // every writer is dead, so nothing is left to wait for
	}
	r.stale, err = r.rig.Settle(ctx, relayrig.Keys(1, r.writes), limit)
	return err
}
