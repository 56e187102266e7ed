package leasecache_test

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"time"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache"
)

func TestALoaderHasItsCallersValuesButNotItsEnd(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		type userKey struct{}
		c, g := e.client(), newGate(t)
		ctx, leave := context.WithCancelCause(context.WithValue(t.Context(), userKey{}, "user"))
		contexts := make(chan context.Context, 1)
		fetch := c.startWith(ctx, e.k, func(ctx context.Context) (string, error) {
			contexts <- ctx
			g.pass()
			return "v", nil
		})
		loading := receive(t, contexts)
		leave(errors.New("the caller left"))
		require.ErrorIs(t, fetch.wait(), context.Canceled)
		assert.Equal(t, "user", loading.Value(userKey{}))
		assert.NoError(t, loading.Err())

		g.open()
		receive(t, loading.Done())
		assert.Equal(t, context.Canceled, context.Cause(loading))
		assert.Equal(t, "v", c.get(e.k, unused))
	})
}

// Go keeps a stopped timer, and all that it points to, while it lies between others.
func TestAFinishedLoadLetsGoOfItsCallersContext(t *testing.T) {
	type userKey struct{}
	e := simple(t)
	c := e.client(leasecache.WithLockExpire(time.Hour), leasecache.WithLoadTimeout(2*time.Hour))
	user := new([64]byte)
	gone := weak.Make(user)
	_, err := c.FetchContext(context.WithValue(t.Context(), userKey{}, user), e.k, ttl, func(context.Context) (string, error) {
		for range 1000 {
			earlier := time.AfterFunc(10*time.Minute, func() {})
			t.Cleanup(func() { earlier.Stop() })
		}
		return "v", nil
	})
	require.NoError(t, err)
	require.NoError(t, c.Shutdown(t.Context()))
	for range 3 { // pools take two
		runtime.GC()
	}
	require.Nil(t, gone.Value())
}

func TestFetchInsideALoaderTakesNothingStale(t *testing.T) {
	everywhere(t, func(t *testing.T, e *env) {
		c := e.client()
		for name, read := range map[string]func(ctx context.Context, key, row string) (string, error){
			"context": func(ctx context.Context, key, row string) (string, error) {
				return c.FetchContext(ctx, key, ttl, returns(row))
			},
			"goroutine": func(_ context.Context, key, row string) (string, error) {
				return c.Fetch(key, ttl, func() (string, error) { return row, nil })
			},
			"child goroutine": func(_ context.Context, key, row string) (string, error) {
				return c.start(key, returns(row)).get(), nil
			},
		} {
			page, user := e.key(name+" page"), e.key(name+" user")
			for _, row := range []string{"v1", "v2"} {
				c.tag(page, user)
				require.Equal(t, row, c.get(page, func(ctx context.Context) (string, error) { return read(ctx, user, row) }, leasecache.Strong()), name)
			}
		}
	})
}

func TestLoaderGetsTheValuesThatDetachSaved(t *testing.T) {
	e := simple(t)
	type tenantKey struct{}
	c := e.client(leasecache.WithDetach(func(ctx context.Context) context.Context {
		return context.WithValue(context.Background(), tenantKey{}, new(*ctx.Value(tenantKey{}).(*string)))
	}))
	pooled, g := "A", newGate(t)
	load := func(ctx context.Context) (string, error) { return *ctx.Value(tenantKey{}).(*string), nil }
	e.client().get(e.k, returns("stale"))
	c.tag(e.k)
	require.Equal(t, "stale", c.startWith(context.WithValue(t.Context(), tenantKey{}, &pooled), e.k, g.before(load)).get())
	pooled = "B"
	g.open()
	e.awaitFresh(e.k, "A")
}
