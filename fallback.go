package leasecache

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"slices"

	"github.com/leasecache/leasecache/internal/clock"
)

// A bypass says how a key is loaded without a lease. The value is not stored.
type bypass struct {
	capped bool // it counts against WithMaxFallbackLoads
	fence  bool // Redis is within reach, so a strong read tells it what it returns
	alone  bool // it must not wait for another caller's load
}

// divert takes the slots at a step away from Redis if reads are off, or if this
// process owes Redis a tag for them.
func (r *read) divert(from step) error {
	off := r.c.currentMode() != ModeNormal
	if !off && r.c.queue.empty() {
		return nil
	}
	owesGroup := slices.ContainsFunc(r.groups, r.c.queue.owesGroup)
	for s := range r.at(from) {
		if off {
			s.step, s.bypass = stepBypass, bypass{}
		} else if owesGroup || r.c.queue.owesKey(s.key) {
			if err := r.outage(s, errOwed(s.key)); err != nil {
				return err
			}
		}
	}
	return nil
}

func errOwed(key string) error {
	return fmt.Errorf("%w: key %q has a tag that has not landed", ErrUnavailable, brief(key))
}

// outage sends s to the loader because of err, or returns the error for the caller.
func (r *read) outage(s *slot, err error) error {
	if r.ctx.Err() != nil {
		return r.ctx.Err()
	}
	full := errors.Is(err, errNoMemory)
	if errors.Is(err, ErrWrongType) || (!s.fam.fallback && !full) {
		return err
	}
	r.c.warn("leasecache: reading from the loader", "error", err)
	s.step, s.bypass = stepBypass, bypass{capped: true, fence: full}
	return nil
}

// bypassAll has each key without a lease join a load of it in this process, or
// else adds it to f.
func (r *read) bypassAll(f *flight) error {
	for s := range r.at(stepBypass) {
		if !s.bypass.alone {
			if other := r.c.flights.share(sharedKey{s.key, s.strong}, f); other != f {
				if err := r.join(s, other); err != nil {
					return err
				}
				if s.step == stepLoad {
					r.joinedBypass(s, other)
				}
			}
		}
		if s.step == stepBypass {
			f.add(s, "")
		}
		r.miss(s, EventFallback)
	}
	if f.capped && r.nested() {
		f.hurry()
	}
	return nil
}

// joinedBypass keeps a loader that holds a place under the cap from waiting for
// a load that is queued for one.
func (r *read) joinedBypass(s *slot, other *flight) {
	if s.waitingSince == 0 {
		s.waitingSince = clock.Mono()
	}
	if r.nested() {
		other.hurry()
	}
}

// admit waits for a place under WithMaxFallbackLoads and returns how to leave it.
func (f *flight) admit(ctx context.Context) (leave func(), err error) {
	if !f.capped {
		return func() {}, nil
	}
	select {
	case f.c.fallbacks <- struct{}{}:
		return func() { <-f.c.fallbacks }, nil
	case <-f.hurried():
		return func() {}, nil
	case <-f.ctx.Done():
		return nil, f.ctx.Err()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// nested reports whether this read comes from inside a loader. The loader of
// Fetch has no context to show that, so the stack is searched as well.
func (r *read) nested() bool {
	if len(ancestors(r.ctx)) > 0 {
		return true
	}
	if r.searched {
		return r.onLoaderStack
	}
	r.searched = true
	var pcs [256]uintptr
	loaderFrame := runtime.FuncForPC(reflect.ValueOf((*load).call).Pointer()).Name()
	frames := runtime.CallersFrames(pcs[:runtime.Callers(2, pcs[:])])
	for more := true; more && !r.onLoaderStack; {
		var frame runtime.Frame
		frame, more = frames.Next()
		r.onLoaderStack = frame.Function == loaderFrame
	}
	return r.onLoaderStack
}

// hurry exempts the flight from WithMaxFallbackLoads, because a loader is
// waiting for it.
func (f *flight) hurry() { nudge(f.hurried()) }

func (f *flight) hurried() chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.urgent == nil {
		f.urgent = make(chan struct{}, 1)
	}
	return f.urgent
}
