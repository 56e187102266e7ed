package leasecache_test

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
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
