package pipe

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
)

const (
	maxBatch      = 512      // calls in one pipeline
	minShare      = 16       // calls that are not worth splitting between two
	maxBatchBytes = 4 << 20  // payload at which a pipeline takes no further call
	bytesPerGrace = 16 << 20 // payload that earns a pipeline one more timeout
	ticks         = 8        // watchdog checks per timeout
)

// A lane is a queue with a few workers. A worker sends whatever has gathered
// while it was away, so batches grow with load and a lone call leaves at once.
type lane struct {
	node       *node
	durable    bool
	maxWorkers int
	wake       chan struct{}
	calm       atomic.Bool // the last pipeline was one call, answered quickly; see Pipe.Read

	mu       sync.Mutex
	small    []*Call
	bulk     []*Call // calls of large tickets, which must not hold up the small ones
	workers  []*worker
	idle     int // workers waiting on wake that nobody has woken yet
	waking   int // workers on their way to the queue
	watching bool
	crowd    int // see share
}

type worker struct {
	sender
	cancel context.CancelFunc

	// Guarded by lane.mu.
	batch     []*Call // in flight
	ticksLeft int
	dismissed bool // the watchdog has answered batch
}

func newLane(n *node, durable bool, maxWorkers int) *lane {
	return &lane{node: n, durable: durable, maxWorkers: maxWorkers, wake: make(chan struct{}, maxWorkers)}
}

func (l *lane) enqueue(bulk bool, calls ...*Call) {
	if l.node.down.Load() {
		fail(calls, l.node.refusal())
		return
	}
	l.mu.Lock()
	if l.calm.Load() {
		l.calm.Store(false)
	}
	if bulk {
		l.bulk = append(l.bulk, calls...)
	} else {
		l.small = append(l.small, calls...)
	}
	l.summon()
	l.mu.Unlock()
}

// summon makes sure that a worker is on its way, if one can be had.
func (l *lane) summon() {
	switch {
	case l.waking > 0:
	case l.idle > 0:
		l.idle--
		l.waking++
		l.wake <- struct{}{}
	case len(l.workers) < l.maxWorkers:
		ctx, cancel := context.WithCancel(context.Background())
		w := &worker{sender: sender{lane: l, ctx: ctx}, cancel: cancel}
		l.workers = append(l.workers, w)
		l.waking++
		go l.work(w)
	}
}

func (l *lane) work(w *worker) {
	defer w.cancel()
	var batch []*Call
	crowded := false
	for {
		if crowded {
			// The callers just answered are about to ask again. Letting them
			// run first turns many small pipelines into one.
			runtime.Gosched()
		}
		l.mu.Lock()
		l.waking--
		batch = l.take(w, batch[:0])
		if len(batch) == 0 {
			if !l.rest(w) {
				return
			}
			crowded = false
			continue
		}
		l.mu.Unlock()

		sent := clock.Mono()
		w.send()
		quick := clock.Mono()-sent < nearby

		l.mu.Lock()
		if w.dismissed {
			l.mu.Unlock()
			return
		}
		w.batch = nil
		l.waking++
		fault := w.fault()
		l.calm.Store(quick && fault == nil && len(batch) == 1 && len(l.small)+len(l.bulk) == 0 && l.idle == len(l.workers)-1)
		l.mu.Unlock()

		l.node.record(fault)
		l.deliver(batch, w.jobs)
		crowded = len(batch) > 1
		clear(batch)
		clear(w.jobs)
	}
}

// rest parks a worker and reports whether it has been woken for more work. It
// is entered with l.mu held and returns with it released.
func (l *lane) rest(w *worker) bool {
	l.idle++
	l.mu.Unlock()
	select {
	case <-l.wake:
		return true
	case <-l.node.pipe.closing:
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	select {
	case <-l.wake:
		return true
	default:
		l.idle--
		l.remove(w)
		return false
	}
}

func (l *lane) remove(w *worker) {
	l.workers = slices.DeleteFunc(l.workers, func(other *worker) bool { return other == w })
}

// take moves the next batch from the queues to w and starts its watch.
func (l *lane) take(w *worker, batch []*Call) []*Call {
	var small, bulk int
	batch, l.small, small = cut(batch, l.small, l.share())
	batch, l.bulk, bulk = cut(batch, l.bulk, maxBatch)
	if len(l.small)+len(l.bulk) > 0 {
		l.summon()
	}
	if len(batch) == 0 {
		return batch
	}
	cfg := &l.node.pipe.cfg
	w.load(batch)
	w.batch = batch
	w.ticksLeft = 1 + ticks*(1+(small+bulk)/bytesPerGrace)
	if l.durable {
		w.ticksLeft += 1 + int(cfg.ReplicaWait/(cfg.Timeout/ticks))
	}
	if !l.watching {
		l.watching = true
		time.AfterFunc(cfg.Timeout/ticks, l.watch)
	}
	return batch
}

// share returns how many small calls a pipeline may take: half of those recently
// about. Callers that all rode in one would leave Redis idle while they ran, and
// this process idle while Redis did.
func (l *lane) share() int {
	about := len(l.small)
	for _, w := range l.workers {
		about += len(w.batch)
	}
	l.crowd = max(about, l.crowd-1-l.crowd/16)
	return min(max((l.crowd+1)/2, minShare), maxBatch)
}

// cut appends one pipeline's worth of queue to batch.
func cut(batch, queue []*Call, most int) (_, rest []*Call, size int) {
	n, taken := 0, 0
	for ; n < len(queue); n++ {
		c := queue[n]
		if (taken >= most || size >= maxBatchBytes) && (c.ticket != queue[n-1].ticket || c.Key != queue[n-1].Key) {
			break
		}
		if c.ticket.abandoned.Load() {
			c.finish(nil, errAbandoned)
			continue
		}
		batch = append(batch, c)
		size += c.Size
		taken++
	}
	clear(queue[:n])
	switch {
	case n < len(queue):
		return batch, queue[n:], size
	case cap(queue) > 4*maxBatch:
		return batch, nil, size
	default:
		return batch, queue[:0], size
	}
}

func (l *lane) deliver(batch []*Call, jobs []job) {
	for i, c := range batch {
		j := &jobs[i]
		if l.durable && l.extend(c, j.err) {
			continue
		}
		c.finish(j.reply, j.err)
	}
}

// extend keeps a durable call's time for replicas its own. A pipeline waits
// only as long as its most urgent call, so the others are queued again; and
// each acknowledged part of a large ticket restarts the clock for the rest.
func (l *lane) extend(c *Call, err error) (requeued bool) {
	now := clock.Mono()
	if err == nil {
		c.ticket.waitUntil.Store(int64(now + l.node.pipe.cfg.ReplicaWait))
		return false
	}
	if _, short := errors.AsType[*ShortfallError](err); !short || time.Duration(c.ticket.waitUntil.Load())-now < time.Millisecond {
		return false
	}
	l.enqueue(false, c)
	return true
}

// watch answers the callers of a pipeline that has had no reply in time. It
// counts ticks instead of reading a clock, so that a pause of this process is
// not mistaken for a silent server. The worker stays blocked on its socket
// until go-redis gives up, and another takes its place.
func (l *lane) watch() {
	var late []*Call
	silent := 0
	l.mu.Lock()
	l.watching = false
	for _, w := range slices.Clone(l.workers) {
		if w.batch == nil {
			continue
		}
		if w.ticksLeft--; w.ticksLeft > 0 {
			l.watching = true
			continue
		}
		w.dismissed = true
		w.cancel()
		l.remove(w)
		late = append(late, w.batch...)
		silent++
	}
	if silent > 0 {
		late = slices.Concat(late, l.small, l.bulk)
		l.small, l.bulk = nil, nil
	}
	if l.watching {
		time.AfterFunc(l.node.pipe.cfg.Timeout/ticks, l.watch)
	}
	l.mu.Unlock()

	for range silent {
		l.node.record(errSilent)
	}
	fail(late, errSilent)
}

func fail(calls []*Call, err error) {
	for _, c := range calls {
		c.finish(nil, err)
	}
}
