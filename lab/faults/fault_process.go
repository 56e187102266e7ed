package main

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
)

// A fault breaks something and mends it again. It returns an error if it can
// see that it had no effect, for then the scenario would prove nothing.
type fault func(*run, context.Context) error

// seize returns a process that is stopped, by SIGSTOP, with a caller at p.
// Where that caller should hold a lease or write lock, Redis has confirmed it.
func (r *run) seize(ctx context.Context, p point) (victim *process, err error) {
	victim = r.victim()
	waited := await(ctx, "a holder of a lease or write lock", func() bool {
		var key int
		if key, err = victim.trap(command{Verb: doTrap, Point: p}); err != nil {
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
		if _, err := victim.trap(command{Verb: doTrap, Point: p}); err != nil {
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
	key, err := victim.trap(command{Verb: doTrap, Point: afterQuery})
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

// backInTime forces the race that chance seldom finds. A loader that has lost
// its lease returns a value that is committed but not yet tagged, while the
// value before it is about to be filled or, the second time, has been.
func (r *run) backInTime(context.Context) error {
	order, key := r.rng.Perm(fleetSize), r.rng.IntN(keyCount)
	loser, filler, writer := r.fleet[order[0]], r.fleet[order[1]], r.fleet[order[2]]
	err := r.tellAll(command{Verb: doHoldAll, On: true})
	step := func(p *process, v verb, until point) {
		if err == nil {
			_, err = p.trap(command{Verb: v, Key: key, Point: until})
		}
	}
	for _, releases := range [][]*process{{loser, filler}, {filler, loser}} {
		step(writer, doWrite, 0)
		step(loser, doRead, beforeQuery)
		step(writer, doWrite, 0)
		step(filler, doRead, afterQuery)
		step(writer, doWrite, afterCommit)
		step(releases[0], doRelease, 0)
		step(releases[1], doRelease, 0)
		step(r.fleet[order[3]], doRead, 0)
		step(writer, doRelease, 0)
	}
	if err != nil {
		return err
	}
	return r.tellAll(command{Verb: doHoldAll})
}

// failLoads makes every refresh fail, while tags keep coming, for longer than
// a tagged value may be served.
func (r *run) failLoads(ctx context.Context) error {
	loadErrors := func(p progress) uint64 { return p.stats.LoadErrors }
	before := r.total(loadErrors)
	if err := r.tellAll(command{Verb: doFailLoads, On: true}); err != nil {
		return err
	}
	sleep(ctx, r.guarantee.Lag+300*time.Millisecond)
	if r.total(loadErrors) == before {
		return errors.New("no loader failed")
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

// rollModes takes the fleet down to ModeOff and up again with a new epoch, one
// process at a time, as the runbook says. With quietly, there are writes only
// while all are off, so that no tag repairs an entry that has missed one.
func rollModes(quietly bool) fault {
	return func(r *run, ctx context.Context) (err error) {
		roll := func(commands ...command) {
			for _, c := range commands {
				for _, slot := range r.rng.Perm(fleetSize) {
					err = errors.Join(err, r.fleet[slot].tell(c))
					sleep(ctx, r.upTo(50*time.Millisecond))
				}
			}
		}
		mode := func(m leasecache.Mode) command { return command{Verb: doSetMode, Mode: m} }
		hold, resume := command{Verb: doHoldWrites, On: quietly}, command{Verb: doHoldWrites}
		r.epoch++
		roll(hold, mode(leasecache.ModeReadsOff), mode(leasecache.ModeOff), resume)
		roll(hold, mode(leasecache.ModeReadsOff), command{Verb: doSetEpoch, Epoch: r.epoch}, mode(leasecache.ModeNormal), resume)
		return err
	}
}
