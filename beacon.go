package leasecache

import (
	"context"

	"github.com/leasecache/leasecache/internal/clock"
)

// tierInUse reports whether a tier may be serving now. It asks a beacon on the
// same node as key if there is one, so that a tag depends on no other node.
func (a *announcer) tierInUse(ctx context.Context, key string) (bool, error) {
	for now := clock.Mono(); !a.inUse.Load(); {
		if int64(now) < a.quietUntil.Load() {
			return false, nil
		}
		beacon := a.nearestBeacon(key)
		// A shared check may have been sent too early for this caller; the loop sees that.
		select {
		case result := <-a.checks.DoChan(beacon, func() (any, error) { return nil, a.check(beacon) }):
			if result.Err != nil {
				return false, result.Err
			}
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
	return true, nil
}

func (a *announcer) nearestBeacon(key string) string {
	home, _ := a.c.store.pipe.Node(key)
	best := beaconKeys[0]
	for _, beacon := range beaconKeys {
		if node, up := a.c.store.pipe.Node(beacon); up && node == home {
			return beacon
		} else if up {
			best = beacon
		}
	}
	return best
}

func (a *announcer) check(beacon string) error {
	sent := clock.Mono()
	reply, err := a.c.store.one(context.Background(), beaconCheckCall(beacon))
	switch {
	case err != nil:
	case parseYes(reply):
		a.inUse.Store(true)
	default:
		a.saw(roll{})
		a.quietUntil.Store(int64(sent + quietFor))
	}
	return err
}

// saw notes which log there is. If it is not the one that had members a moment
// ago, Redis has lost it, and nobody is left to say when they have stopped.
func (a *announcer) saw(r roll) {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := clock.Mono()
	if r.log != a.log {
		if a.longest > 0 && now-a.seenAt < tierLinger {
			a.holdUntil.Store(max(a.holdUntil.Load(), int64(now+a.longest)))
		}
		a.log, a.longest = r.log, 0
	}
	if a.seenAt = now; len(r.members) == 0 {
		a.longest = 0
	}
	for _, m := range r.members {
		// A live member has renewed within the last quarter of its lease.
		a.longest = max(a.longest, m.left*syncsPerLease/(syncsPerLease-1))
	}
}
