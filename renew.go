package leasecache

import (
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
)

// renewalsPerLease is for write locks too. One renewal can be lost without harm.
const renewalsPerLease = 3

type heldKey struct {
	key   string
	lease time.Duration
}

// leaseFor returns the length of the flight's leases. Those of a large batch are
// longer, so that the first do not run out while the last are granted or filled.
func (f *flight) leaseFor(fam *family) time.Duration {
	const smallBatch, perKey = 1000, 100 * time.Microsecond
	return fam.lockExpire + time.Duration(max(f.keys-smallBatch, 0))*perKey
}

// renew sets the leases that are kept alive. Without renewal, a loader slower
// than its lease would be robbed by each waiter in turn and nothing be stored.
func (f *flight) renew(keys []heldKey) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.renewing = keys
	if len(keys) == 0 {
		if f.renewal != nil {
			f.renewal.Stop()
		}
	} else if f.renewal == nil {
		f.renewal = time.AfterFunc(renewEvery(keys), f.renewNow)
	}
}

func (f *flight) renewNow() {
	f.mu.Lock()
	keys := f.renewing
	f.mu.Unlock()
	began := clock.Mono()
	calls := make([]pipe.Call, len(keys))
	for i, k := range keys {
		calls[i] = renewCall(k.key, f.owner, k.lease)
	}
	f.c.store.tell(calls)

	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.renewing) > 0 {
		every := renewEvery(f.renewing)
		f.renewal.Reset(max(every-(clock.Mono()-began), every/4))
	}
}

func renewEvery(keys []heldKey) time.Duration {
	shortest := maxSetting
	for _, k := range keys {
		shortest = min(shortest, k.lease)
	}
	return shortest / renewalsPerLease
}
