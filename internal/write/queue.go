package write

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/leasecache/leasecache/internal/event"
	"github.com/leasecache/leasecache/internal/fault"
	"github.com/leasecache/leasecache/internal/settings"
	"github.com/leasecache/leasecache/internal/store"
)

const (
	firstRetry = 20 * time.Millisecond
	lastRetry  = 250 * time.Millisecond
)

// Queue holds the tags that this process owes Redis, and tries them again.
type Queue struct {
	w    *Writer
	size atomic.Int64

	mu       sync.RWMutex
	owed     map[store.Target]debt
	added    uint64
	retrying bool
	closed   bool
}

type debt struct {
	version store.Version
	erase   bool
	serial  uint64 // tells a newer failure from the one that is being retried

	// primary is the identity of the node that has the tag, if only its replicas lack
	// it. To repeat it while they are away would make the key load again each time.
	primary string
}

// Len returns the number of tags owed.
func (q *Queue) Len() int64 { return q.size.Load() }

// Owes reports whether Redis may lack a tag of t that this process has made.
func (q *Queue) Owes(t store.Target) bool {
	if q.Len() == 0 {
		return false
	}
	q.mu.RLock()
	defer q.mu.RUnlock()
	d, ok := q.owed[t]
	return ok && !q.onPrimary(t, d.primary)
}

// onPrimary reports whether t's node, as far as is known, is still the one that took its tag.
func (q *Queue) onPrimary(t store.Target, primary string) bool {
	return primary != "" && primary == q.w.store.Identity(t)
}

func primaryOf(ch *store.Change, announced bool) string {
	if announced && errors.Is(ch.Err, fault.ErrTooFewReplicas) {
		return ch.Identity
	}
	return ""
}

// add reports false if the tag will not be tried again.
func (q *Queue) add(ch *store.Change, announced bool) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	d, known := q.owed[ch.Target]
	if q.closed || (!known && len(q.owed) >= q.w.client.TagQueue) {
		return false
	}
	if ch.Version.Set && (!d.version.Set || ch.Version.N > d.version.N) {
		d.version = ch.Version
	}
	q.added++
	d.serial, d.erase = q.added, d.erase || ch.Erase
	if primary := primaryOf(ch, announced); !known {
		d.primary = primary
	} else if primary != d.primary {
		d.primary = ""
	}
	q.owed[store.Target{Name: strings.Clone(ch.Name), Group: ch.Group}] = d
	q.size.Store(int64(len(q.owed)))
	if !q.retrying {
		q.retrying = true
		q.w.client.Chores.Go(q.run)
	}
	return true
}

func (q *Queue) run() {
	client := q.w.client
	for pause, more := firstRetry, true; more; pause = min(2*pause, lastRetry) {
		select {
		case <-client.Life.Done():
			return
		case <-time.After(pause):
		}
		if client.Mode() != settings.Off {
			q.retry(client.Life)
		}
		q.mu.Lock()
		more = len(q.owed) > 0
		q.retrying = more
		q.mu.Unlock()
	}
}

// due returns the tags that are worth sending now, and the last serial among all.
func (q *Queue) due(ctx context.Context) (changes []store.Change, upTo uint64) {
	var unreplicated []store.Change // each with the Identity of the primary that took it
	q.mu.RLock()
	for t, d := range q.owed {
		ch := q.w.Tag(t)
		if ch.Version, ch.Erase = d.version, d.erase; q.onPrimary(t, d.primary) {
			ch.Identity = d.primary
			unreplicated = append(unreplicated, ch)
		} else {
			changes = append(changes, ch)
		}
	}
	upTo = q.added
	q.mu.RUnlock()

	// The tag is sent again once the replicas are back, or if asking them shows that
	// the node has been replaced or fails in another way.
	stillShort := map[string]bool{}
	for _, ch := range unreplicated {
		node := q.w.store.Node(ch.Target)
		if _, asked := stillShort[node]; !asked {
			stillShort[node] = errors.Is(q.w.store.Replicated(ctx, ch.Target), fault.ErrTooFewReplicas)
		}
		if !stillShort[node] || !q.onPrimary(ch.Target, ch.Identity) {
			changes = append(changes, ch)
		}
	}
	return changes, upTo
}

func (q *Queue) retry(ctx context.Context) {
	changes, upTo := q.due(ctx)
	announced := q.w.apply(ctx, changes)
	q.w.landed.note(changes)
	for i := range changes {
		ch := &changes[i]
		if ch.Err == nil {
			q.w.events.Emit(ctx, event.Tag, ch.Family, ch.Name, 0)
		}
		q.mu.Lock()
		switch d, owed := q.owed[ch.Target]; {
		case !owed || d.serial > upTo:
		case ch.Err == nil || errors.Is(ch.Err, fault.ErrWrongType):
			delete(q.owed, ch.Target)
			q.size.Store(int64(len(q.owed)))
		default:
			d.primary = primaryOf(ch, announced)
			q.owed[ch.Target] = d
		}
		q.mu.Unlock()
	}
}

// Close makes a last attempt. A tag that fails from now on is not queued, and its
// caller is told so.
func (q *Queue) Close() error {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	if q.Len() == 0 || q.w.client.Mode() == settings.Off {
		return nil
	}
	q.retry(context.Background())
	if left := q.Len(); left > 0 {
		q.w.events.Log.Error("leasecache: closing with tags that have not landed", "tags", left)
		return fmt.Errorf("%w: %d still queued at Close", fault.ErrTagFailed, left)
	}
	return nil
}
