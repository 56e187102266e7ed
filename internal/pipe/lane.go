package pipe

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A lane is a queue with a few workers. A worker sends whatever has gathered
// while it was away, so batches grow with load and a lone call leaves at once.
type lane struct {
	node     *node
	kind     laneKind
	wake     chan struct{}
	calmTill atomic.Int64 // set when the last pipeline was one call, answered quickly; see tryInline
	_        [64]byte     // every caller reads the cache line above, and writes the one below
	resuming atomic.Int64 // callers that have been woken and have not run yet

	mu sync.Mutex
	queue
	pace
	workers  []*worker
	idle     int // workers waiting on wake that nobody has woken yet
	waking   int // workers on their way to the queue
	watching bool
}

// A laneKind is a set of reasons why calls must not hold up the ordinary ones.
type laneKind uint8

const (
	laneDurable laneKind = 1 << iota // WAIT blocks its connection
	laneLarge
	laneKinds
)

type worker struct {
	sender
	cancel context.CancelFunc

	// Guarded by lane.mu.
	batch     []*request // in flight; nil in the place of one that was sent again
	sentAt    time.Duration
	overtaken bool // batch no longer counts as in flight
	dismissed bool // the watchdog has answered batch
	watch
}

func newLane(n *node, kind laneKind) *lane {
	return &lane{node: n, kind: kind, wake: make(chan struct{}, maxWorkers)}
}

func (l *lane) durable() bool { return l.kind&laneDurable != 0 }

func (l *lane) enqueue(bulk bool, runs ...[]Call) {
	if l.node.down.Load() {
		refusal := l.node.refusal()
		for _, run := range runs {
			fail(run, refusal)
		}
		return
	}
	hashKeys(runs)
	l.mu.Lock()
	if l.calmTill.Load() != 0 {
		l.calmTill.Store(0)
	}
	for _, run := range runs {
		l.add(run, bulk, &l.node.pipe.sizes)
	}
	l.summon()
	l.mu.Unlock()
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
	case len(l.workers) < l.mostWorkers():
		ctx, cancel := context.WithCancel(context.Background())
		w := &worker{sender: sender{home: l.node, durable: l.durable(), life: ctx}, cancel: cancel}
		l.workers = append(l.workers, w)
		l.waking++
		go l.work(w)
	}
}

func (l *lane) work(w *worker) {
	defer w.cancel()
	p := l.node.pipe
	var batch []*request
	for {
		l.mu.Lock()
		l.waking--
		l.recycle(batch)
		if w.life.Err() != nil { // see lane.weighed
			l.remove(w)
			l.summon()
			l.mu.Unlock()
			return
		}
		batch = l.take(w, batch[:0])
		if len(batch) == 0 {
			if !l.rest(w) {
				return
			}
			continue
		}
		l.mu.Unlock()

		w.send()
		now := p.now()

		l.mu.Lock()
		if w.dismissed {
			l.mu.Unlock()
			return
		}
		w.batch = nil
		l.waking++
		l.measure(now - w.sentAt)
		fault, cutShort := w.fault(), w.life.Err() != nil
		if fault == nil && now-w.sentAt < nearby && len(batch) == 1 && batch[0] != nil && len(batch[0].runs) == 1 &&
			l.empty() && l.idle == len(l.workers)-1 {
			l.calmTill.Store(int64(now + calmLife))
		} else {
			l.calmTill.Store(0)
		}
		l.mu.Unlock()

		if !cutShort {
			l.node.record(fault, w.jobs[0].key)
		}
		l.deliver(batch, w.jobs, cutShort)
		w.unload()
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

// take moves the next batch from the queue to w and starts its watch.
func (l *lane) take(w *worker, batch []*request) []*request {
	if !l.due() {
		return batch
	}
	l.countCrowd()
	batch = l.cut(batch, &l.small, l.share())
	batch = l.cut(batch, &l.bulk, maxBatch)
	if len(batch) > 0 {
		l.herd = slices.ContainsFunc(batch, func(r *request) bool { return len(r.runs) >= minHerd })
		w.load(batch)
		w.batch, w.sentAt, w.overtaken = batch, l.node.pipe.now(), false
		l.startWatch(w)
	}
	l.summon()
	return batch
}

// deliver answers the callers of batch, or queues their calls again.
func (l *lane) deliver(batch []*request, jobs []job, cutShort bool) {
	p := l.node.pipe
	unwoken := 1 // so that the lane is summoned at the end, if all have run by then
	for _, r := range batch {
		if r != nil {
			unwoken += len(r.runs)
		}
	}
	l.resuming.Add(int64(unwoken))
	for _, r := range batch {
		if r == nil {
			continue
		}
		own := jobs[r.firstJob:][:len(r.runs[0])]
		switch {
		case own[0].rerouted:
			p.laneFor(r.runs[0], l.durable()).enqueue(r.bulk, r.runs...)
			continue
		case cutShort && slices.ContainsFunc(own, func(j job) bool { return IsFault(j.err) }):
			p.sizes.set(&r.runs[0][0], r.size)
			l.node.lane(false, true).enqueue(r.bulk, r.runs...)
			continue
		}
		for i := range own {
			p.sizes.note(&r.runs[0][i], own[i].outcome)
		}
		for _, run := range r.runs {
			if l.durable() && l.extend(run, own) {
				continue
			}
			for i := range run {
				if run[i].finish(own[i].outcome, l) {
					unwoken--
				}
			}
		}
	}
	l.resumed(unwoken)
}

// extend keeps a durable call's time for replicas its own. A pipeline waits
// only as long as its most urgent call, so the others are queued again; and
// each acknowledged part of a large ticket restarts the clock for the rest.
func (l *lane) extend(run []Call, jobs []job) (requeued bool) {
	p, t, err := l.node.pipe, run[0].ticket, jobs[len(jobs)-1].err
	if err == nil {
		t.waitUntil.Store(int64(p.now() + p.cfg.ReplicaWait))
		return false
	}
	if _, short := errors.AsType[*ShortfallError](err); !short || t.abandoned() ||
		time.Duration(t.waitUntil.Load())-p.now() < time.Millisecond {
		return false
	}
	l.enqueue(false, run)
	return true
}
