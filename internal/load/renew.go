package load

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/settings"
	"github.com/leasecache/leasecache/internal/store"
)

// begin has the leases renewed until the flight ends. Without that, a loader slower
// than its lease would be robbed by each waiter in turn and nothing be stored.
func (f *Flight) begin(c *Call) {
	every, began := settings.Longest, clock.Mono()
	for i := range f.items {
		if it := &f.items[i]; it.Lease != "" {
			every = min(every, f.LeaseFor(it.Family)/settings.RenewalsPerLease)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.call = c; f.e.client.Life.Err() != nil {
		f.abort()
	} else if every >= c.timeout {
		f.watch()
	}
	if every < settings.Longest {
		f.renewal = f.renewEvery(every, began)
	}
}

// A renewal is a timer that lets go of its flight when it is stopped. The runtime
// may keep a stopped timer for seconds, and a batch's results can be large.
type renewal struct {
	timer  *time.Timer
	flight atomic.Pointer[Flight]
}

func (f *Flight) renewEvery(every, began time.Duration) *renewal {
	r := new(renewal)
	r.flight.Store(f)
	r.timer = time.AfterFunc(every, func() {
		if running := r.flight.Load(); running != nil {
			running.renew(every, began)
		}
	})
	return r
}

func (r *renewal) stop() {
	r.flight.Store(nil)
	r.timer.Stop()
}

// watch has the flight fail when its loader's context ends, whether or not the loader
// returns. Most flights are over before their first renewal, and never need it.
// f.mu must be held, as for abort.
func (f *Flight) watch() {
	if c := f.call; !f.watched {
		f.watched = true
		context.AfterFunc(c, func() { f.fail(c, c.cause()) })
	}
}

func (f *Flight) abort() {
	f.watch()
	f.call.cancel()
}

// abortAll is for Close. A flight that has yet to begin finds that by itself.
func (e *Engine) abortAll() {
	for _, f := range e.Flights() {
		f.mu.Lock()
		if f.call != nil {
			f.abort()
		}
		f.mu.Unlock()
	}
}

// renew also says which leases another process may take over: those of a slow load
// that nobody waits for, which may be stuck. If it is only slow, its successor may
// be left too, so each is given twice as long as the last.
func (f *Flight) renew(every, began time.Duration) {
	const mostDoublings = 4
	f.mu.Lock()
	f.watch()
	unattended := f.waiters == 0
	f.mu.Unlock()
	sent := clock.Mono()
	var renewals []store.Renew
	for i := range f.items {
		if it := &f.items[i]; it.Lease != "" {
			slow := sent-began >= max(it.Family.LockExpire, it.Family.MaxWait)<<min(it.Takeovers, mostDoublings)
			renewals = append(renewals, store.Renew{Key: it.Key, Owner: f.Owner, Lease: f.LeaseFor(it.Family), Unattended: unattended && slow})
		}
	}
	f.e.store.Finish(f.e.client.Life, store.Each(nil, renewals)...)

	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.ended.Load() {
		f.renewal.timer.Reset(max(every-(clock.Mono()-sent), every/4))
	}
}
