// Package read is the one state machine behind every fetch, and the one rule for
// whether a caller may take a value.
package read

import (
	"github.com/leasecache/leasecache/internal/event"
	"github.com/leasecache/leasecache/internal/fault"
	"github.com/leasecache/leasecache/internal/load"
	"github.com/leasecache/leasecache/internal/recent"
	"github.com/leasecache/leasecache/internal/settings"
	"github.com/leasecache/leasecache/internal/store"
	"github.com/leasecache/leasecache/internal/tier"
)

// Debts are the tags that this process has made and Redis may lack.
type Debts interface {
	Len() int64
	Owes(store.Target) bool
}

// Parts are what a Reader works with.
type Parts struct {
	Client *settings.Client
	Store  *store.Store
	Events *event.Reporter
	Tier   *tier.Tier
	Loads  *load.Engine
	Debts  Debts
	Repair func(key string) error // tags a key that the audit has found stale
}

// Reader is one client's read side.
type Reader struct {
	Parts
	watcher   *watcher
	refreshes refreshes
	auditors  map[*settings.Audit]*auditor

	// hints has what entries were linked to last time, so that a hit can ask about
	// those links in the same round trip.
	hints recent.Map[*store.Meta]
}

// New returns a Reader. It starts goroutines only when it is used.
func New(parts Parts) *Reader {
	rd := &Reader{Parts: parts, watcher: newWatcher(parts.Client, parts.Store), auditors: map[*settings.Audit]*auditor{}}
	rd.refreshes.room, rd.refreshes.keys = parts.Client.MaxRefreshes, map[string]struct{}{}
	rd.hints.Budget = 16 << 20
	for _, fam := range *parts.Client.Families.Load() {
		if fam.Audit != nil {
			rd.auditors[fam.Audit] = &auditor{Audit: fam.Audit, checking: map[string]struct{}{}}
		}
	}
	return rd
}

// Unsubscribe ends the subscription to wake-ups until it is needed again.
func (rd *Reader) Unsubscribe() { rd.watcher.listener.Stop() }

// A Request is the arguments of one fetch.
type Request struct {
	load.Request
	Strong        bool
	NoDependency  bool
	InTransaction bool
	Stale         *bool
	Decodes       func(key, value string) bool // if set, a value that it refuses is loaded again
}

// strongIn reports whether the read must be linearizable.
func (q *Request) strongIn(fam *settings.Family) bool {
	return fam.Strong || q.Strong || (q.Parent != nil && q.Parent.Strong())
}

// freshIn reports whether the read must have a fresh value, and fence what it
// returns. What a loader reads goes into an entry that strong reads will take.
func (q *Request) freshIn(fam *settings.Family) bool {
	return fam.Strong || q.Strong || q.Parent != nil
}

// One reads one key.
func (rd *Reader) One(q *Request, key string) (store.Answer, error) {
	families := rd.Client.Families.Load()
	fam := families.Of(key)
	if fam.Local != nil {
		if found, ok := rd.localHit(q, families, fam, key); ok {
			return found, nil
		}
	}
	if err := fault.CheckKey(key); err != nil { // a key with a copy has passed it before
		return store.Answer{}, err
	}
	_, linked := rd.hints.Get(key)
	if linked || len(q.Groups) > 0 || q.Parent != nil || q.InTransaction || rd.Client.Mode() != settings.Normal ||
		rd.Debts.Len() > 0 || (fam.Local != nil && rd.Tier.Stamp() != 0) {
		return rd.readOne(q, fam, key, nil)
	}

	// Most reads find an entry that leaves nothing to ask about, and need no state.
	l := store.Lookup{Key: key, Exact: q.freshIn(fam)}
	rd.Store.LookUp(q.Ctx, &l)
	if rd.plainHit(q, fam, &l) {
		return l.Answer, nil
	}
	return rd.readOne(q, fam, key, &l)
}

// plainHit reports whether l alone answers q, and counts the hit.
func (rd *Reader) plainHit(q *Request, fam *settings.Family, l *store.Lookup) bool {
	if l.Err != nil || !l.Fresh || l.Trust != store.Believed || len(l.Meta.Links) > 0 || l.Meta.Expires != 0 ||
		rd.judge(q, l.Key, fam, &offer{Entry: l.Entry, route: fromEntry}, nil) != take {
		return false
	}
	rd.hit(q, event.Hit, fam, l.Key, l.Answer)
	return true
}

// readOne runs a read of one key. If looked is set, it is the read's lookup.
func (rd *Reader) readOne(q *Request, fam *settings.Family, key string, looked *store.Lookup) (store.Answer, error) {
	r := rd.newRead(q)
	defer r.release()
	r.add(key, fam)
	if looked != nil {
		r.slots[0].lookup, r.slots[0].step = *looked, stepLooked
	}
	err := r.run()
	return r.slots[0].offer.Answer, err
}

// Many reads keys, which may repeat, and leaves those that are absent out.
func (rd *Reader) Many(q *Request, keys []string) (map[string]string, error) {
	families := rd.Client.Families.Load()
	values := make(map[string]string, len(keys))
	var absent []string

	r := rd.newRead(q)
	defer r.release()
	r.slots = make([]slot, 0, len(keys))
	for _, key := range keys {
		if _, repeated := values[key]; repeated {
			continue
		}
		fam := families.Of(key)
		found, ok := store.Answer{}, false
		if fam.Local != nil {
			found, ok = rd.localHit(q, families, fam, key)
		}
		if values[key] = found.Value; !ok {
			r.add(key, fam)
		} else if found.Absent {
			absent = append(absent, key)
		}
	}
	if err := r.run(); err != nil {
		return nil, err
	}
	for i := range r.slots {
		if s := &r.slots[i]; s.offer.Absent {
			delete(values, s.key)
		} else {
			values[s.key] = s.offer.Value
		}
	}
	for _, key := range absent {
		delete(values, key)
	}
	return values, nil
}

// localHit returns the local copy of key if it may answer q, and counts the hit.
func (rd *Reader) localHit(q *Request, families *settings.Table, fam *settings.Family, key string) (store.Answer, bool) {
	cp := rd.Tier.Get(families, fam, key)
	if cp == nil {
		return store.Answer{}, false
	}
	o := offer{Entry: store.Entry{Answer: store.Answer{Value: cp.Value, Absent: cp.Absent()}, Meta: cp.Meta()}, route: fromCopy}
	if rd.judge(q, key, fam, &o, nil) != take {
		return store.Answer{}, false
	}
	rd.hit(q, event.LocalHit, fam, key, o.Answer)
	return o.Answer, true
}

// hit counts a fresh answer from the cache, and offers it to the audit.
func (rd *Reader) hit(q *Request, kind event.Kind, fam *settings.Family, key string, found store.Answer) {
	rd.Events.Emit(q.Ctx, kind, fam, key, 0)
	if fam.Audit != nil {
		rd.sample(q, fam, key, found)
	}
}
