package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
)

// A fault breaks something and mends it again. It returns an error if it can
// see that it had no effect, for then the scenario would prove nothing.
type fault func(*run, context.Context) error

// trap holds the victim's next caller that reaches p, and returns its key.
func (r *run) trap(ctx context.Context, victim *process, p point) (key int, err error) {
	var answer report
	waited := await(ctx, "a caller to trap", func() bool {
		answer, err = victim.ask(command{Verb: doTrap, Point: p})
		return err != nil || answer.Key != noKey
	})
	return answer.Key, errors.Join(waited, err)
}

// seize returns a process that is stopped, by SIGSTOP, with a caller at p.
// Where that caller should hold a lease or write lock, Redis has confirmed it.
func (r *run) seize(ctx context.Context, p point) (victim *process, err error) {
	victim = r.victim()
	waited := await(ctx, "a holder of a lease or write lock", func() bool {
		var key int
		if key, err = r.trap(ctx, victim, p); err != nil {
			return true
		}
		var held bool
		if err = victim.freeze(); err == nil {
			held, err = r.isHeld(ctx, key, p)
		}
		if err == nil && !held {
			err = victim.thaw()
		}
		return held || err != nil
	})
	return victim, errors.Join(waited, err)
}

func (r *run) isHeld(ctx context.Context, key int, p point) (bool, error) {
	writer := p == beforeCommit || p == afterCommit
	if writer && r.workload.Write != byUpdate {
		return true, nil
	}
	info, err := r.inspector.Inspect(ctx, keyName(key))
	if writer {
		return info.WriteLocks > 0, err
	}
	return info.Lease > 0, err
}

// killAt sends SIGKILL to a process with a caller at p, and replaces it.
func killAt(p point) fault {
	return func(r *run, ctx context.Context) error {
		victim, err := r.seize(ctx, p)
		if err != nil {
			return err
		}
		if err := victim.kill(); err != nil {
			return err
		}
		return r.spawn(ctx, victim.Slot)
	}
}

// stopAt holds a process with a caller at p for longer than a local lease and
// than shortLock, but not as long as longLock.
func stopAt(p point) fault {
	return func(r *run, ctx context.Context) error {
		victim, err := r.seize(ctx, p)
		if err != nil {
			return err
		}
		sleep(ctx, max(shortLock, localLease)+100*time.Millisecond+r.upTo(200*time.Millisecond))
		return victim.thaw()
	}
}

// stallAt holds one caller at p for longer than shortLock. Its process runs
// on, and so has to renew the lease or write lock.
func stallAt(p point) fault {
	return func(r *run, ctx context.Context) error {
		victim := r.victim()
		if _, err := r.trap(ctx, victim, p); err != nil {
			return err
		}
		sleep(ctx, r.workload.lockExpire()*3/2)
		return victim.tell(command{Verb: doRelease})
	}
}

// lateFill lets a loader finish just after the last write of its key, and
// holds writes back until a stale fill would have outlived the guarantee.
func (r *run) lateFill(ctx context.Context) error {
	victim := r.victim()
	key, err := r.trap(ctx, victim, afterQuery)
	if err != nil {
		return err
	}
	if err := r.tellAll(command{Verb: doHoldWrites, On: true}); err != nil {
		return err
	}
	sleep(ctx, 2*longestPause)
	err = errors.Join(r.fleet[0].tell(command{Verb: doWrite, Key: key}), victim.tell(command{Verb: doRelease}))
	sleep(ctx, r.guarantee.Lag+200*time.Millisecond)
	return errors.Join(err, r.tellAll(command{Verb: doHoldWrites}))
}

// failLoads makes every refresh fail, while tags keep coming, for longer than
// a tagged value may be served.
func (r *run) failLoads(ctx context.Context) error {
	staleHits := func(p progress) uint64 { return p.stats.StaleHits }
	before := r.total(staleHits)
	if err := r.tellAll(command{Verb: doFailLoads, On: true}); err != nil {
		return err
	}
	sleep(ctx, r.guarantee.Lag+300*time.Millisecond)
	if r.total(staleHits) == before {
		return errors.New("no tagged value was served while loaders failed")
	}
	return r.tellAll(command{Verb: doFailLoads})
}

// skewClocks sets each process's wall clock ahead or back, by more than any
// lease lasts, so that some always disagree.
func (r *run) skewClocks(context.Context) (err error) {
	skews := [fleetSize]time.Duration{time.Hour, -time.Hour, 5 * time.Second, -5 * time.Second}
	for slot, i := range r.rng.Perm(fleetSize) {
		err = errors.Join(err, r.fleet[slot].tell(command{Verb: doSkew, Skew: skews[i]}))
	}
	return err
}

// denyTime takes TIME away by ACL, which leaves the library only the clocks
// of its callers.
func (r *run) denyTime(ctx context.Context) error {
	admin := r.redis.first()
	if err := admin.ACLSetUser(ctx, "default", "-time").Err(); err != nil {
		return err
	}
	if err := admin.Time(ctx).Err(); !redis.IsPermissionError(err) {
		return errors.Join(errors.New("TIME is not denied"), err)
	}
	return nil
}

// rollModes takes the fleet down to ModeOff and up again with a new epoch,
// one process at a time, as the runbook says.
func (r *run) rollModes(ctx context.Context) error {
	r.epoch++
	for _, c := range []command{
		{Verb: doSetMode, Mode: leasecache.ModeReadsOff},
		{Verb: doSetMode, Mode: leasecache.ModeOff},
		{Verb: doSetMode, Mode: leasecache.ModeReadsOff},
		{Verb: doSetEpoch, Epoch: r.epoch},
		{Verb: doSetMode, Mode: leasecache.ModeNormal},
	} {
		for _, slot := range r.rng.Perm(fleetSize) {
			if err := r.fleet[slot].tell(c); err != nil {
				return fmt.Errorf("%+v: %w", c, err)
			}
			sleep(ctx, r.upTo(60*time.Millisecond))
		}
	}
	return nil
}
