package leasecache

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	firstRetry = 20 * time.Millisecond
	lastRetry  = 250 * time.Millisecond
)

// tagQueue holds the tags that this process owes Redis, and tries them again.
type tagQueue struct {
	c    *Client
	most int
	size atomic.Int64

	mu       sync.RWMutex
	owed     map[target]debt
	added    uint64
	retrying bool
}

type debt struct {
	version version
	serial  uint64 // tells a newer failure from the one that is being retried
}

func newTagQueue(c *Client, most int) *tagQueue {
	return &tagQueue{c: c, most: most, owed: map[target]debt{}}
}

func (q *tagQueue) empty() bool { return q.size.Load() == 0 }

func (q *tagQueue) owesKey(key string) bool     { return !q.empty() && q.owes(target{key, false}) }
func (q *tagQueue) owesGroup(group string) bool { return !q.empty() && q.owes(target{group, true}) }

func (q *tagQueue) owes(t target) bool {
	q.mu.RLock()
	defer q.mu.RUnlock()
	_, ok := q.owed[t]
	return ok
}

// add reports false if the tag will not be tried again.
func (q *tagQueue) add(ch *change) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	d, known := q.owed[ch.target]
	if q.c.closed.Load() || (!known && len(q.owed) >= q.most) {
		return false
	}
	if ch.version.set && (!d.version.set || ch.version.n > d.version.n) {
		d.version = ch.version
	}
	q.added++
	d.serial = q.added
	q.owed[target{strings.Clone(ch.name), ch.group}] = d
	q.size.Store(int64(len(q.owed)))
	if !q.retrying {
		q.retrying = true
		q.c.chores.Go(q.run)
	}
	return true
}

func (q *tagQueue) run() {
	for pause := firstRetry; ; pause = min(2*pause, lastRetry) {
		select {
		case <-q.c.life.Done():
			return
		case <-time.After(pause):
		}
		if q.c.currentMode() != ModeOff {
			q.retry(q.c.life)
		}
		q.mu.Lock()
		q.retrying = len(q.owed) > 0
		more := q.retrying
		q.mu.Unlock()
		if !more {
			return
		}
	}
}

func (q *tagQueue) retry(ctx context.Context) {
	q.mu.RLock()
	changes := make([]change, 0, len(q.owed))
	upTo := q.added
	for t, d := range q.owed {
		ch := q.c.newChange(t)
		ch.version = d.version
		changes = append(changes, ch)
	}
	q.mu.RUnlock()

	q.c.apply(ctx, changes)
	for i := range changes {
		ch := &changes[i]
		if ch.err == nil {
			q.c.emit(ctx, EventTag, ch.fam, ch.name, 0)
		} else if !errors.Is(ch.err, ErrWrongType) {
			continue
		}
		q.mu.Lock()
		if q.owed[ch.target].serial <= upTo {
			delete(q.owed, ch.target)
			q.size.Store(int64(len(q.owed)))
		}
		q.mu.Unlock()
	}
}

// flush makes a last attempt, for Close.
func (q *tagQueue) flush() error {
	if q.empty() || q.c.currentMode() == ModeOff {
		return nil
	}
	q.retry(context.Background())
	if left := q.size.Load(); left > 0 {
		q.c.log.Error("leasecache: closing with tags that have not landed", "tags", left)
		return fmt.Errorf("%w: %d still queued at Close", ErrTagFailed, left)
	}
	return nil
}
