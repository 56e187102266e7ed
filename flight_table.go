package leasecache

import "sync"

// flightTable finds the loads that are running in this process.
type flightTable struct {
	mu      sync.Mutex
	byOwner map[string]*flight
	byKey   map[sharedKey]*flight // loads without a lease, which Redis cannot point to
}

// A sharedKey keeps strong reads apart, since an eventual load fences nothing.
type sharedKey struct {
	key    string
	strong bool
}

func (t *flightTable) enter(f *flight) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byOwner == nil {
		t.byOwner, t.byKey = map[string]*flight{}, map[sharedKey]*flight{}
	}
	t.byOwner[f.owner] = f
}

func (t *flightTable) leave(f *flight) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byOwner, f.owner)
	for i := range f.items {
		it := &f.items[i]
		if key := (sharedKey{it.key, it.strong}); it.lease == "" && t.byKey[key] == f {
			delete(t.byKey, key)
		}
	}
}

func (t *flightTable) owned(owner string) *flight {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byOwner[owner]
}

// share returns the flight that loads key without a lease, which is f if there
// was none.
func (t *flightTable) share(key sharedKey, f *flight) *flight {
	t.mu.Lock()
	defer t.mu.Unlock()
	if other := t.byKey[key]; other != nil {
		return other
	}
	t.byKey[key] = f
	return f
}

// hide keeps later callers from joining loads that began before these changes.
func (t *flightTable) hide(changes []change) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := 0; i < len(changes) && len(t.byKey) > 0; i++ {
		delete(t.byKey, sharedKey{changes[i].name, false})
		delete(t.byKey, sharedKey{changes[i].name, true})
	}
}
