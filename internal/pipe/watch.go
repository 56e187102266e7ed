package pipe

import (
	"slices"
	"time"
)

const (
	bytesPerGrace = 16 << 20 // payload that earns a pipeline one more timeout
	ticks         = 8        // watchdog checks per timeout
)

// startWatch times a pipeline with a payload of size bytes. l.mu must be held.
func (l *lane) startWatch(w *worker, size int) {
	cfg := &l.node.pipe.cfg
	w.ticksLeft = 1 + ticks*(1+size/bytesPerGrace)
	if l.durable {
		w.ticksLeft += 1 + int(cfg.ReplicaWait/(cfg.Timeout/ticks))
	}
	if !l.watching {
		l.watching = true
		time.AfterFunc(cfg.Timeout/ticks, l.watch)
	}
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
