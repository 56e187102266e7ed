package leasecache

import (
	"sync"

	"github.com/leasecache/leasecache/internal/bus"
)

// waiters passes Redis's wake-up messages to the reads that wait for them.
type waiters struct {
	c        *Client
	listener *bus.Listener

	mu    sync.Mutex
	byKey map[string]map[chan struct{}]struct{}
}

func newWaiters(c *Client) *waiters {
	w := &waiters{c: c, byKey: map[string]map[chan struct{}]struct{}{}}
	w.listener = c.store.listener(wakeChannel, w.wake, w.wakeAll)
	return w
}

func (w *waiters) watch(key string, woken chan struct{}) {
	w.listener.Start(w.c.life)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byKey[key] == nil {
		w.byKey[key] = map[chan struct{}]struct{}{}
	}
	w.byKey[key][woken] = struct{}{}
}

func (w *waiters) unwatch(key string, woken chan struct{}) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if delete(w.byKey[key], woken); len(w.byKey[key]) == 0 {
		delete(w.byKey, key)
	}
}

func (w *waiters) count(key string) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.byKey[key])
}

func (w *waiters) wake(key string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for woken := range w.byKey[key] {
		nudge(woken)
	}
}

func (w *waiters) wakeAll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, watchers := range w.byKey {
		for woken := range watchers {
			nudge(woken)
		}
	}
}

// nudge leaves one signal in a channel with room for one.
func nudge(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
