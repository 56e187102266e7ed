package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/lab/internal/history"
)

// writeLoop favours low keys: key 0 is in a write storm, and the high keys
// stay cached long enough for a stale entry to be read.
func (w *worker) writeLoop(ctx context.Context) {
	for !w.stopped.Load() {
		if !w.holdWrites.Load() {
			w.gate.RLock()
			w.write(ctx, w.batchWith(w.intN(keyCount)*w.intN(keyCount+1)/keyCount))
			w.gate.RUnlock()
		}
		time.Sleep(w.upTo(6 * time.Millisecond))
	}
}

// write commits the next version of each key, tells the cache, and records
// one operation for each.
func (w *worker) write(ctx context.Context, keys []int) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	w.writing.RLock()
	defer w.writing.RUnlock()
	call := history.Now()
	var ops []history.Op
	commit := func(context.Context) error {
		w.pause(beforeCommit, keys[0])
		for _, key := range keys {
			op := history.Op{Write: true, Key: key, Process: w.Process, Call: call}
			var err error
			if op.Version, err = w.db.commit(ctx, op); err != nil {
				return err
			}
			if w.EndAtCommit {
				op.Return = history.Now()
				w.record(op)
			}
			ops = append(ops, op)
		}
		w.pause(afterCommit, keys[0])
		return nil
	}

	var err error
	if w.Workload.Write == byUpdate {
		err = w.cache.Update(ctx, keyNames(keys), commit)
	} else if err = commit(ctx); err == nil {
		err = w.invalidate(ctx, keys, ops[0].Version)
	}
	ret := history.Now()

	notRun := errors.Is(err, leasecache.ErrWriteNotRun)
	excused := w.Workload.Outages && (notRun && len(ops) == 0 || !notRun && errors.Is(err, leasecache.ErrTagFailed))
	if err != nil && !excused {
		w.fail(fmt.Errorf("write of keys %v (%d committed): %w", keys, len(ops), err))
	}
	if w.EndAtCommit {
		return
	}
	for _, op := range ops {
		op.Return = ret
		if err != nil {
			op.Return, op.Failed = history.Never, ret
		}
		w.record(op)
	}
}

// invalidate tells the cache of a commit. The version is that of keys[0].
func (w *worker) invalidate(ctx context.Context, keys []int, version int64) error {
	key := keys[0]
	switch style := w.Workload.Write; {
	case style == byDelete:
		return w.rdb.Del(ctx, keyNames(keys)...).Err()
	case style == byGroup && w.intN(4) != 0:
		return w.cache.TagGroups(ctx, groupsOf(key)[w.intN(2)])
	case style == byVersion && (history.Deleted(version) || w.intN(4) == 0):
		return w.cache.TagVersioned(ctx, keyName(key), version)
	case style == byVersion:
		_, err := w.cache.SetVersioned(ctx, keyName(key), valueOf(key, version), version, entryTTL)
		return err
	default:
		return w.cache.TagAsDeletedContext(ctx, keyNames(keys)...)
	}
}
