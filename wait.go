package leasecache

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
)

const (
	pollWithMessages = 100 * time.Millisecond // covers a lost message
	pollCrowd        = 32                     // each such number of waiters for a key slows their polls
	slowestPoll      = time.Second
	pollWithout      = 20 * time.Millisecond
	firstVersionWait = 5 * time.Millisecond
)

// patience is the part of a read that only waiting needs.
type patience struct {
	woken   chan struct{}
	timed   bool
	soft    <-chan time.Time // WithSoftTimeout
	tangled <-chan time.Time // see startTimers

	searched, onLoaderStack bool // see nested
}

// pause makes s wait for a message, or until it is worth looking again.
func (s *slot) pause(now, until time.Duration) {
	if s.waitingSince == 0 {
		s.waitingSince = now
	}
	s.step, s.lookAgainAt = stepWait, until+time.Millisecond
}

// wait blocks until every load in this process that the read depends on has
// ended, and then, if nothing else is to be done, until another process may have
// made progress.
func (r *read) wait() error {
	r.startTimers()
	var failed []*slot
	var loadErr error
	for s := range r.at(stepLoad) {
		for s.step == stepLoad {
			ready, err := r.block(s.flight.done, nil)
			if err != nil {
				return r.salvage(err)
			}
			if !ready {
				continue
			}
			if err := r.adopt(s); err != nil {
				if !s.hasSpare() {
					return err
				}
				failed, loadErr = append(failed, s), err
				s.step = stepAcquire
			}
		}
	}
	if len(failed) > 0 {
		err := r.useSpares(failed)
		if err != nil || slices.ContainsFunc(failed, func(s *slot) bool { return s.step != stepDone }) {
			return loadErr
		}
		r.c.warn("leasecache: serving an expired value because the loader failed", "key", brief(failed[0].key), "error", loadErr)
	}
	return r.waitForOthers()
}

func (r *read) startTimers() {
	if r.timed {
		return
	}
	r.timed = true
	soft, maxWait := maxSetting, maxSetting
	for i := range r.slots {
		if s := &r.slots[i]; s.step != stepDone {
			maxWait = min(maxWait, s.fam.maxWait)
			if s.hasSpare() && s.fam.softTimeout > 0 {
				soft = min(soft, s.fam.softTimeout)
			}
		}
	}
	if soft < maxSetting {
		r.soft = time.After(soft)
	}
	// A batch loader that fetches holds leases while it waits, and two of them
	// can wait for each other though no key depends on itself.
	if slices.ContainsFunc(ancestors(r.ctx), func(f *flight) bool { return len(f.items) > 1 }) {
		r.tangled = time.After(maxWait)
	}
}

// block waits for signal or timer. It returns false if something else has moved
// slots on in the meantime.
func (r *read) block(signal <-chan struct{}, timer <-chan time.Time) (ready bool, err error) {
	select {
	case <-signal:
		return true, nil
	default:
	}
	select {
	case <-signal:
		return true, nil
	case <-timer:
		return true, nil
	case <-r.ctx.Done():
		return false, r.ctx.Err()
	case <-r.c.life.Done():
		return false, ErrClosed
	case <-r.soft:
		waiting := slices.Concat(r.collect(stepLoad), r.collect(stepWait))
		return false, r.useSpares(slices.DeleteFunc(waiting, func(s *slot) bool {
			return !s.hasSpare() || s.fam.softTimeout == 0
		}))
	case <-r.tangled:
		for _, s := range slices.Concat(r.collect(stepLoad), r.collect(stepWait)) {
			if s.step == stepWait || !s.loading {
				s.bypass.alone, s.bypass.fence = true, s.bypass.fence || s.holder != "" || s.step == stepWait
				s.step = stepBypass
			}
		}
		r.timed = false
		return false, nil
	}
}

// adopt takes the outcome of the finished load that s has waited for.
func (r *read) adopt(s *slot) error {
	f := s.flight
	s.flight = nil
	own := s.loading
	s.loading = false
	it := f.item(s.key)
	// The loader of Fetch may well have used its own caller's context.
	cancelled := errors.Is(f.err, context.Canceled) ||
		(errors.Is(f.err, context.DeadlineExceeded) && f.load.plain != nil && !errors.Is(f.err, ErrLoadTimeout))
	switch {
	case f.err != nil && !f.orphaned && (own || !cancelled):
		return f.err
	case f.err != nil || it == nil || (!own && !r.mayUse(s, f, it)):
		// One caller's leaving must not fail another, so an orphan's error is not shared.
		s.retry()
	case it.verdict == verdictOld && s.strong && (!s.floor.set || it.version.n < s.floor.n):
		// The floor stays where it is first seen. Writes after that overlap this
		// read, and to chase them would starve it.
		now := clock.Mono()
		if s.writerSince == 0 {
			s.writerSince = now
		}
		waited := now - s.writerSince
		if !s.floor.set {
			s.floor = version{it.newest, true}
		} else if waited >= s.fam.maxWait {
			return fmt.Errorf("%w: key %q, version %v", ErrOldVersion, brief(s.key), it.version)
		}
		s.pause(now, now+min(max(waited/2, firstVersionWait), s.fam.maxWait-waited))
		s.backingOff = true
	default:
		r.finish(s, it.answer, it.verdict == verdictOld && !s.strong)
	}
	return nil
}

// retry sends s round again: to Redis, unless that has just failed it.
func (s *slot) retry() {
	if s.step = stepAcquire; s.bypass.capped && !s.bypass.fence {
		s.step = stepBypass
	}
}

// salvage answers an eventual read whose deadline passed after its load had
// succeeded, while Redis was slow to take the fill.
func (r *read) salvage(err error) error {
	for s := range r.at(stepLoad) {
		if f := s.flight; !s.strong && f.loaded.Load() && f.started > r.arrived {
			if it := f.item(s.key); it != nil {
				r.finish(s, it.answer, false)
			}
		}
	}
	if r.open > 0 {
		return err
	}
	return nil
}

func (r *read) waitForOthers() error {
	waiting := r.collect(stepWait)
	if len(waiting) == 0 {
		return nil
	}
	// A fill between the last look and the start of the watch sent its message
	// to nobody, so a new watch means another look before any waiting.
	now := len(waiting) < r.open
	soonest := time.Duration(math.MaxInt64)
	crowd := r.c.waiters.count(waiting[0].key)
	for _, s := range waiting {
		if !s.watched && !s.backingOff {
			if r.woken == nil {
				r.woken = make(chan struct{}, 1)
			}
			r.c.waiters.watch(s.key, r.woken)
			s.watched, now = true, true
		}
		soonest = min(soonest, s.lookAgainAt)
	}
	if !now {
		poll := pollWithout
		if r.c.waiters.listener.Live() {
			poll = min(pollWithMessages*time.Duration(1+crowd/pollCrowd), slowestPoll)
		}
		woken := r.woken
		if waiting[0].backingOff {
			woken, poll = nil, maxSetting
		}
		if _, err := r.block(woken, time.After(min(poll, soonest-clock.Mono()))); err != nil {
			return err
		}
	}
	for s := range r.at(stepWait) {
		s.step, s.backingOff = stepAcquire, false
	}
	return nil
}

func (r *read) stopWaiting() {
	for i := range r.slots {
		if s := &r.slots[i]; s.watched {
			r.c.waiters.unwatch(s.key, r.woken)
		}
	}
}
