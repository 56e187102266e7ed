package main

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay/outbox"
)

const ttl = 10 * time.Minute

// shop is the service. A product may be a moment out of date, so it is read in
// eventual mode. A balance may not, so its family is strong.
type shop struct {
	prefix   string // of every key
	store    store
	cache    *leasecache.Client
	products *leasecache.Typed[product]
	accounts *leasecache.Typed[account]
}

func newShop(prefix string, store store, cache *leasecache.Client) *shop {
	return &shop{
		prefix:   prefix,
		store:    store,
		cache:    cache,
		products: leasecache.NewTyped[product](cache),
		accounts: leasecache.NewTyped[account](cache),
	}
}

// families returns the cache settings that the handlers rely on.
func families(prefix string) []leasecache.Option {
	return []leasecache.Option{
		leasecache.WithFamily(prefix+"product:", leasecache.WithStrongConsistency(false)),
		leasecache.WithFamily(prefix+"account:", leasecache.WithStrongConsistency(true)),
	}
}

func (s *shop) productKey(id int64) string { return s.prefix + "product:" + strconv.FormatInt(id, 10) }
func (s *shop) accountKey(id int64) string { return s.prefix + "account:" + strconv.FormatInt(id, 10) }

func (s *shop) routes(mux *http.ServeMux) {
	mux.Handle("GET /products/{id}", handler(s.getProduct))
	mux.Handle("PUT /products/{id}", handler(s.putProduct))
	mux.Handle("GET /accounts/{id}", handler(s.getAccount))
	mux.Handle("POST /transfers", handler(s.postTransfer))
}

// getProduct is an eventual read: after a write, it answers with the old value
// while one refresh runs in the background.
func (s *shop) getProduct(w http.ResponseWriter, r *http.Request) error {
	id, err := pathID(r)
	if err != nil {
		return err
	}
	var stale bool
	p, err := s.products.Fetch(r.Context(), s.productKey(id), ttl, func(ctx context.Context) (product, error) {
		return s.store.product(ctx, id)
	}, leasecache.ReportStale(&stale))
	if err != nil {
		return err
	}
	w.Header().Set("Stale", strconv.FormatBool(stale))
	return writeJSON(w, p)
}

// putProduct is a write through the outbox: the key is recorded in the
// transaction, so its tag lands even if this process dies after the commit.
func (s *shop) putProduct(w http.ResponseWriter, r *http.Request) error {
	id, err := pathID(r)
	if err != nil {
		return err
	}
	p, err := readJSON[product](w, r)
	if err != nil {
		return err
	}
	return acknowledge(w, r, s.store.updateProduct(r.Context(), id, p, s.productKey(id)))
}

// getAccount is a strong read. The call is the same: the key's family decides.
func (s *shop) getAccount(w http.ResponseWriter, r *http.Request) error {
	id, err := pathID(r)
	if err != nil {
		return err
	}
	a, err := s.accounts.Fetch(r.Context(), s.accountKey(id), ttl, func(ctx context.Context) (account, error) {
		return s.store.account(ctx, id)
	})
	if err != nil {
		return err
	}
	return writeJSON(w, a)
}

// postTransfer wraps the outbox write in Update, which locks both entries
// first. So nobody is served an old balance between the commit and the tag,
// even if this process dies there.
func (s *shop) postTransfer(w http.ResponseWriter, r *http.Request) error {
	t, err := readJSON[transfer](w, r)
	if err != nil {
		return err
	}
	keys := []string{s.accountKey(t.From), s.accountKey(t.To)}
	return acknowledge(w, r, s.cache.Update(r.Context(), keys, func(ctx context.Context) error {
		return s.store.transfer(ctx, t, keys...)
	}))
}

// acknowledge answers a write. One that committed but is not tagged yet must
// not look like a failure, or the client would send the money again.
func acknowledge(w http.ResponseWriter, r *http.Request, err error) error {
	switch {
	case err == nil:
		w.WriteHeader(http.StatusNoContent)
	case errors.Is(err, outbox.ErrNotTagged), errors.Is(err, leasecache.ErrTagFailed):
		slog.WarnContext(r.Context(), "committed; the tag will follow", "route", r.Pattern, "error", err)
		w.WriteHeader(http.StatusAccepted)
	default:
		return err
	}
	return nil
}
