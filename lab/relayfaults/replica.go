package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/lab/internal/relayrig"
	"github.com/leasecache/leasecache/relay/outbox"
)

const (
	replicaLag  = 200 * time.Millisecond
	repeatAfter = 3 * time.Second
)

// A protection is a way to write when loaders read from a replica.
type protection string

const (
	versions  protection = "versions"
	repeats   protection = "repeated tag"
	plainTags protection = "none"
)

// A replicaRun writes items on the primary and at once reads each through the
// cache, with a loader that reads the replica.
type replicaRun struct {
	rig        *relayrig.Rig
	replica    *sql.DB
	box        *outbox.Outbox
	protection protection

	oldLoads, staleReads atomic.Int64
}

func checkReplica(ctx context.Context, w io.Writer, rows int) error {
	protections := []protection{versions, repeats, plainTags}
	rig, err := relayrig.Start(ctx, relayrig.Route{Dialect: outbox.Postgres}, rows*len(protections))
	if err != nil {
		return err
	}
	defer rig.Stop()
	server, err := rig.Postgres.StartReplica(replicaLag)
	if err != nil {
		return err
	}
	defer server.Stop()
	replica, err := sql.Open(rig.Driver(), server.DSN)
	if err != nil {
		return err
	}
	defer replica.Close()
	replica.SetMaxOpenConns(4)
	replica.SetMaxIdleConns(4)
	box, err := outbox.New(rig.DB, rig.Dialect, rig.Cache, outbox.Config{RepeatAfter: repeatAfter, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}

	const line = "%-22s %7v %17v %12v %14v\n"
	fmt.Fprintf(w, line, fmt.Sprintf("replica %v behind", replicaLag), "writes", "loads of old rows", "stale reads", "stale entries")
	var failures []error
	for i, p := range protections {
		r := &replicaRun{rig: rig, replica: replica, box: box, protection: p}
		stale, err := r.run(ctx, i*rows+1, (i+1)*rows)
		if err != nil {
			return fmt.Errorf("replica, protection %s: %w", p, err)
		}
		fmt.Fprintf(w, line, p, rows, r.oldLoads.Load(), r.staleReads.Load(), stale)
		switch {
		case r.oldLoads.Load() == 0, p == plainTags && stale == 0:
			failures = append(failures, fmt.Errorf("replica, protection %s: the lag did no harm, so the run proves nothing", p))
		case p != plainTags && stale > 0, p == versions && r.staleReads.Load() > 0:
			failures = append(failures, fmt.Errorf("replica, protection %s: %d stale entries, %d stale reads", p, stale, r.staleReads.Load()))
		}
	}
	return errors.Join(failures...)
}

// run returns the number of entries left stale.
func (r *replicaRun) run(ctx context.Context, first, last int) (int, error) {
	keys := relayrig.Keys(first, last)
	if err := r.rig.Warm(ctx, keys[:len(keys)/2]); err != nil { // the others are tagged while absent
		return 0, err
	}
	g, groupCtx := errgroup.WithContext(ctx)
	g.SetLimit(100)
	for id := first; id <= last; id++ {
		g.Go(func() error {
			if err := r.write(groupCtx, id); err != nil {
				return err
			}
			return r.read(groupCtx, id)
		})
	}
	if err := g.Wait(); err != nil {
		return 0, err
	}
	if err := r.sendRepeats(ctx); err != nil {
		return 0, err
	}
	stale, err := r.rig.Stale(ctx, keys)
	return len(stale), err
}

// write takes an item from version 1 to 2.
func (r *replicaRun) write(ctx context.Context, id int) error {
	key, bump := relayrig.Key(id), relayrig.Bump(fmt.Sprint("id = ", id))
	if r.protection == repeats {
		return r.box.Write(ctx, func(tx *sql.Tx, tags *outbox.Tags) error {
			tags.AddKeys(key)
			_, err := tx.ExecContext(ctx, bump)
			return err
		})
	}
	if err := r.rig.Exec(ctx, bump); err != nil {
		return err
	}
	if r.protection == versions {
		return r.rig.Cache.TagVersioned(ctx, key, 2)
	}
	return r.rig.Cache.TagAsDeletedContext(ctx, key)
}

func (r *replicaRun) read(ctx context.Context, id int) error {
	value, err := r.rig.Cache.FetchContext(ctx, relayrig.Key(id), relayrig.TTL, func(ctx context.Context) (string, error) {
		var version int64
		if err := r.replica.QueryRowContext(ctx, "SELECT version FROM items WHERE id = $1", id).Scan(&version); err != nil {
			return "", err
		}
		if version < 2 {
			r.oldLoads.Add(1)
		}
		if r.protection == versions {
			leasecache.ReportVersion(ctx, version)
		}
		return strconv.FormatInt(version, 10), nil
	})
	if errors.Is(err, leasecache.ErrOldVersion) {
		return nil // the documented answer when the replica outlasts the wait
	}
	if err == nil && value != "2" {
		r.staleReads.Add(1)
	}
	return err
}

// sendRepeats runs a relay until no repeat is owed.
func (r *replicaRun) sendRepeats(ctx context.Context) error {
	relayCtx, stop := context.WithCancel(ctx)
	done := make(chan error)
	go func() { done <- r.box.Run(relayCtx) }()
	err := relayrig.Await(ctx, settleLimit, func() (bool, error) {
		backlog, err := r.box.Backlog(ctx)
		return backlog.Rows+backlog.Repeats == 0, err
	})
	stop()
	return errors.Join(err, <-done)
}
