package read

import (
	"context"
	"strings"
	"sync"

	"github.com/leasecache/leasecache/internal/load"
	"github.com/leasecache/leasecache/internal/settings"
	"github.com/leasecache/leasecache/internal/store"
)

// refreshes bounds background refreshes, and keeps a hot key from starting one
// for each hit. How long to back off after a failure is kept in the entry, where
// every process sees it.
type refreshes struct {
	mu   sync.Mutex
	room int
	keys map[string]struct{}
}

// begin returns slots of its own for the keys that a new refresh is to take on.
func (rs *refreshes) begin(slots []*slot) (taken []*slot) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for i := 0; rs.room > 0 && i < len(slots); i++ {
		s := slots[i]
		if _, running := rs.keys[s.key]; !running {
			own := &slot{key: strings.Clone(s.key), fam: s.fam, history: s.history, refusal: s.refusal, groups: s.groups}
			rs.keys[own.key], taken = struct{}{}, append(taken, own)
		}
	}
	if len(taken) > 0 {
		rs.room--
	}
	return taken
}

// asked frees the keys: from here on their leases keep other refreshes away.
func (rs *refreshes) asked(slots []*slot) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, s := range slots {
		delete(rs.keys, s.key)
	}
}

func (rs *refreshes) end() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.room++
}

// refresh reloads keys in the background, those of them that nobody else is loading.
func (rd *Reader) refresh(q *Request, due []*slot) {
	slots := rd.refreshes.begin(due)
	if len(slots) == 0 {
		return
	}
	f := rd.Loads.NewRefresh(&q.Request, len(slots))
	r := &read{rd: rd, Request: Request{Request: f.Request()}}
	f.Then(rd.refreshes.end) // at the timeout, if the loader ignores that
	rd.Loads.Loaders.Go(func() {
		a := r.compose(f, slots, store.Refresh)
		_ = r.ask(a).Wait(context.Background()) // it fails only when its context ends
		rd.refreshes.asked(slots)
		f.Joined(a.joins)
		for i := range a.requests {
			if q := &a.requests[i]; q.Err == nil && q.State == store.GrantLease {
				f.Add(load.Item{Key: q.Key, Family: q.Family, Lease: q.Name, Takeovers: q.Takeovers})
			}
		}
		if f.Len() == 0 || rd.Client.Closed.Load() {
			f.Abandon(nil, nil)
			return
		}
		f.Run()
	})
}

// hasSpare reports whether an expired value may stand in for a load.
func (s *slot) hasSpare() bool {
	return !s.fresh && s.fam.StaleIfError > 0 && (!s.bypass.Capped || s.bypass.Fence)
}

// useSpares finishes those slots that have an expired value within
// WithStaleIfError. Redis is asked now, not when the load began, because a tag
// since then shortens the value's life.
func (r *read) useSpares(slots []*slot) error {
	if r.rd.Client.Mode() != settings.Normal {
		return nil
	}
	spares := &read{Request: r.Request, rd: r.rd}
	asks := make([]store.Acquire, len(slots))
	for i, s := range slots {
		spares.slots = append(spares.slots, slot{key: s.key, fam: s.fam, step: stepAcquire, missed: true, history: s.history, lookup: s.lookup})
		spares.request(&asks[i], &spares.slots[i], store.Spare)
		asks[i].Epoch = r.rd.Client.Epoch.Load()
	}
	if err := r.rd.Store.Run(r.Ctx, store.Each(nil, asks)...); err != nil {
		return err
	}
	for i := range asks {
		if s := &spares.slots[i]; asks[i].Err == nil && !r.rd.owesAny(s.key, nil) {
			spares.offered(s, &asks[i].Grant)
		}
	}
	_ = spares.vet() // a spare that cannot be checked is no spare
	for i := range slots {
		if spare := &spares.slots[i]; spare.step == stepDone {
			slots[i].offer = spare.offer
			r.finish(slots[i])
		}
	}
	return nil
}
