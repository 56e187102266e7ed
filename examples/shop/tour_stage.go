package main

import (
	"context"
	"net/http"
	"sync/atomic"

	"github.com/leasecache/leasecache"
)

// stage lets the tour count requests and queries, and hold a query's result
// back so that a race happens every time. It wraps the shop from outside: the
// handlers know nothing of it.
type stage struct {
	store
	next  http.Handler
	stats func() leasecache.Stats

	requests atomic.Int64
	queries  atomic.Int64
	armed    atomic.Pointer[hold]
}

// hold stops one product query after it has read its row.
type hold struct {
	reached  atomic.Bool
	released <-chan struct{}
	release  func()
}

func newStage(a *app) *stage {
	s := &stage{store: a.shop.store, next: a.mux, stats: a.shop.cache.Stats}
	a.shop.store = s
	return s
}

// holdNextQuery holds the next product query until it is released or ctx ends.
func (s *stage) holdNextQuery(ctx context.Context) *hold {
	ctx, release := context.WithCancel(ctx)
	h := &hold{released: ctx.Done(), release: release}
	s.armed.Store(h)
	return h
}

func (s *stage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.requests.Add(1)
	s.next.ServeHTTP(w, r)
}

func (s *stage) product(ctx context.Context, id int64) (product, error) {
	s.queries.Add(1)
	p, err := s.store.product(ctx, id)
	if h := s.armed.Swap(nil); h != nil {
		h.reached.Store(true)
		<-h.released
	}
	return p, err
}

func (s *stage) account(ctx context.Context, id int64) (account, error) {
	s.queries.Add(1)
	return s.store.account(ctx, id)
}
