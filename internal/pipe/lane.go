package pipe

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
)

const (
	maxWorkers    = 4       // pipelines in flight
	maxBatch      = 256     // calls in one pipeline
	minShare      = 16      // calls that are not worth splitting between pipelines
	maxBatchBytes = 2 << 20 // payload at which a pipeline takes no further call
)

// A lane is a queue with a few workers. A worker sends whatever has gathered
// while it was away, so batches grow with load and a lone call leaves at once.
type lane struct {
	node     *node
	durable  bool
	wake     chan struct{}
	calm     atomic.Bool  // the last pipeline was one call, answered quickly; see Pipe.Read
	resuming atomic.Int64 // callers that have been woken and have not run yet

	mu       sync.Mutex
	small    []*Call
	bulk     []*Call // calls of large tickets, which must not hold up the small ones
	workers  []*worker
	idle     int // workers waiting on wake that nobody has woken yet
	waking   int // workers on their way to the queue
	watching bool
	crowd    int // small calls recently about
}

type worker struct {
	sender
	cancel context.CancelFunc

	// Guarded by lane.mu.
	batch     []*Call // in flight
	ticksLeft int
	dismissed bool // the watchdog has answered batch
}

func newLane(n *node, durable bool) *lane {
	return &lane{node: n, durable: durable, wake: make(chan struct{}, maxWorkers)}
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

// due reports whether a pipeline should leave. One that is not full waits for the
// callers just answered to run, since many of them are about to ask again. It also
// waits while two are in flight, unless those may be held up by their replicas.
func (l *lane) due() bool {
	if len(l.bulk) > 0 || len(l.small) >= l.share() {
		return true
	}
	return len(l.small) > 0 && l.resuming.Load() == 0 && (l.durable || l.inFlight() < 2)
}

func (l *lane) inFlight() (pipelines int) {
	for _, w := range l.workers {
		if w.batch != nil {
			pipelines++
		}
	}
	return pipelines
}

// resumed takes n callers off those that a pipeline waits for.
func (l *lane) resumed(n int) {
	if l.resuming.Add(-int64(n)) == 0 {
		l.mu.Lock()
		l.summon()
		l.mu.Unlock()
	}
}

// summon makes sure that a worker is on its way, if one is due and can be had.
func (l *lane) summon() {
	switch {
	case l.waking > 0 || !l.due():
	case l.idle > 0:
		l.idle--
		l.waking++
		l.wake <- struct{}{}
	case len(l.workers) < maxWorkers:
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
	for {
		l.mu.Lock()
		l.waking--
		batch = l.take(w, batch[:0])
		if len(batch) == 0 {
			if !l.rest(w) {
				return
			}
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
	if !l.due() {
		return batch
	}
	var small, bulk int
	l.countCrowd()
	batch, l.small, small = cut(batch, l.small, l.share())
	batch, l.bulk, bulk = cut(batch, l.bulk, maxBatch)
	if len(batch) > 0 {
		w.load(batch)
		w.batch = batch
		l.startWatch(w, small+bulk)
	}
	l.summon()
	return batch
}

func (l *lane) countCrowd() {
	about := len(l.small) + int(l.resuming.Load())
	for _, w := range l.workers {
		about += len(w.batch)
	}
	l.crowd = max(about, l.crowd-1-l.crowd/16)
}

// share returns how many small calls a pipeline may take. Callers that all rode in
// one would leave Redis idle while they ran, and this process idle while Redis did.
func (l *lane) share() int {
	return min(max((l.crowd+maxWorkers-1)/maxWorkers, minShare), maxBatch)
}

// cut appends one pipeline's worth of queue to batch.
func cut(batch, queue []*Call, most int) (_, rest []*Call, size int) {
	n, taken := 0, 0
	for ; n < len(queue); n++ {
		c := queue[n]
		if (taken >= most || size >= maxBatchBytes) && (c.ticket != queue[n-1].ticket || c.Key != queue[n-1].Key) {
			break
		}
		if c.ticket.abandoned() {
			c.finish(nil, errAbandoned, nil)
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
	l.resuming.Add(int64(len(batch)))
	unwoken := 0
	for i, c := range batch {
		j := &jobs[i]
		if (l.durable && l.extend(c, j.err)) || !c.finish(j.reply, j.err, l) {
			unwoken++
		}
	}
	if unwoken > 0 {
		l.resumed(unwoken)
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
