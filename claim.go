package leasecache

import (
	"context"
	"fmt"
	"slices"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
)

const (
	// acquirePasses lets a value that is rejected be leased in time for the
	// same call of the loader as the plain misses.
	acquirePasses = 2

	// A reader that keeps losing the lease is normally handed a refused result.
	// Loads that fail, are not for storing or are outdated by their group hand
	// nothing on, so past these counts it loads for itself.
	maxFruitless   = 3
	maxLaterLeases = 64
)

// claim finds out who loads each open key, and starts one load for those that
// fall to this caller. That load starts before the caller waits for anything, so
// two batches that each hold a lease the other needs both make progress.
func (r *read) claim() error {
	if err := r.leaving(); err != nil {
		return err
	}
	f := r.c.newFlight(&r.request, r.open, false)
	started := false
	defer func() { // also if a codec or an observer panics
		if !started {
			f.abandon()
		}
	}()
	var err error
	for pass := 0; pass < acquirePasses && err == nil; pass++ {
		if err = r.divert(stepAcquire); err == nil {
			err = r.acquire(f)
		}
		if err == nil {
			err = r.vet()
		}
	}
	if err == nil {
		err = r.bypassAll(f)
	}
	if err != nil || len(f.items) == 0 {
		return err
	}
	if err := r.leaving(); err != nil { // a caller that has left may have closed what its loader uses
		return err
	}
	started = true
	r.c.loaders.Go(f.run)
	return nil
}

func (r *read) leaving() error {
	if r.c.closed.Load() {
		return ErrClosed
	}
	return r.ctx.Err()
}

func (s *slot) role() role {
	if s.strong {
		return roleStrong
	}
	return roleEventual
}

func (r *read) acquire(f *flight) (firstErr error) {
	slots := r.collect(stepAcquire)
	if len(slots) == 0 {
		return nil
	}
	calls := make([]pipe.Call, len(slots))
	for i, s := range slots {
		calls[i] = acquireCall(s, f, s.role())
	}
	ticket := r.c.store.pipe.Start(calls, false)
	if err := ticket.Wait(r.ctx); err != nil {
		r.c.chores.Go(func() { f.releaseUnread(ticket, calls) })
		return err
	}
	for i, s := range slots {
		err := r.c.store.explain(s.key, calls[i].Err)
		if err == nil {
			err = r.granted(s, f, parseGrant(calls[i].Reply))
		} else {
			err = r.outage(s, err)
		}
		if firstErr == nil {
			firstErr = err // but go on: f must learn of every lease in order to free it
		}
	}
	return firstErr
}

// releaseUnread frees the leases that were granted to a caller who had left.
func (f *flight) releaseUnread(ticket *pipe.Ticket, calls []pipe.Call) {
	_ = ticket.Wait(context.Background()) // it fails only when its context ends
	var releases []pipe.Call
	for _, call := range calls {
		if parseGrant(call.Reply).state == grantLease {
			releases = append(releases, releaseCall(call.Key, f.owner, roleEventual))
		}
	}
	f.c.store.tell(releases)
}

func (r *read) granted(s *slot, f *flight, g grant) error {
	if g.state == grantValue {
		s.step, s.seen = stepVet, g.seen
		return nil
	}
	defer r.miss(s, EventMiss)
	now := clock.Mono()
	switch g.state {
	case grantLease:
		f.add(s, g.lease)
	case grantHandoff:
		r.finish(s, answer{g.seen.value, g.seen.meta.absent}, false)
	case grantLocked:
		if s.writerSince == 0 {
			s.writerSince = now - g.age // so that readers do not pile up behind a dead writer
		}
		if giveUp := s.writerSince + s.fam.maxWait; now < giveUp {
			s.pause(now, min(now+g.left, giveUp))
		} else {
			s.step, s.bypass = stepBypass, bypass{fence: true}
		}
	case grantHeld:
		if g.lease != s.holder || s.heldSince == 0 {
			if s.waitingSince != 0 {
				s.laterLeases = append(s.laterLeases, g.lease)
				if g.tags <= s.tags { // the last lease ended some other way than by a tag
					s.fruitless++
				}
			}
			s.holder, s.heldSince, s.tags = g.lease, now, g.tags
		}
		s.pause(now, now+g.left)
		if local := r.c.flights.owned(ownerOf(g.lease)); local != nil {
			return r.join(s, local)
		}
		endless := now-s.heldSince > s.fam.loadTimeout+s.fam.lockExpire // no lease of ours lasts this long
		if endless || s.fruitless >= maxFruitless || len(s.laterLeases) >= maxLaterLeases {
			s.step, s.bypass = stepBypass, bypass{fence: true}
		}
	default:
		return r.outage(s, fmt.Errorf("%w: key %q: unexpected reply", ErrUnavailable, brief(s.key)))
	}
	return nil
}

// join makes s wait for another caller's load in this process, unless that load
// is itself waiting for this read.
func (r *read) join(s *slot, other *flight) error {
	if !slices.Contains(ancestors(r.ctx), other) {
		s.step, s.flight = stepLoad, other
		return nil
	}
	if it := other.item(s.key); it != nil && (len(other.items) == 1 || it.bypass.alone) {
		return fmt.Errorf("%w: the loader of key %q fetches that same key", ErrInvalidArgument, brief(s.key))
	}
	s.step, s.bypass.alone = stepBypass, true
	s.bypass.fence = s.bypass.fence || s.holder != ""
	return nil
}
