package leaseotel_test

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/leasecache/leasecache"
)

// request returns a context in a span that stays open.
func (s *sdk) request() (context.Context, trace.SpanContext) {
	ctx, span := s.config.TracerProvider.Tracer("test").Start(s.t.Context(), "request")
	return ctx, span.SpanContext()
}

// ended waits for exactly n spans and returns the last.
func (s *sdk) ended(n int) sdktrace.ReadOnlySpan {
	s.t.Helper()
	s.eventually(func(c *assert.CollectT) { assert.Len(c, s.spans.Ended(), n) })
	return s.spans.Ended()[n-1]
}

func TestALoadIsAChildOfItsRequestAndAHitHasNoSpan(t *testing.T) {
	h := newHarness(t)
	ctx, request := h.request()
	var inLoader trace.SpanContext
	_, err := h.FetchBatch(ctx, []string{key, key + "2"}, time.Minute, func(ctx context.Context, _ []string) (map[string]string, error) {
		inLoader = trace.SpanContextFromContext(ctx)
		return map[string]string{key: secret}, nil
	})
	require.NoError(t, err)
	h.fetch(ctx, key)

	span := h.ended(1)
	assert.Equal(t, "leasecache.load", span.Name())
	assert.Equal(t, request, span.Parent())
	assert.Equal(t, span.SpanContext(), inLoader, "the loader's own spans hang under the load")
	assert.Empty(t, span.Links())
	assert.ElementsMatch(t, []attribute.KeyValue{
		attribute.String("leasecache.family", "user:"),
		attribute.Bool("leasecache.load.background", false),
		attribute.Int("leasecache.load.key_count", 2),
	}, span.Attributes())
}

func TestARefreshIsANewTraceLinkedToItsRequest(t *testing.T) {
	h := newHarness(t)
	h.fetch(t.Context(), key)
	require.NoError(t, h.TagAsDeleted(key))
	ctx, request := h.request()
	h.fetch(ctx, key)

	span := h.ended(2)
	assert.False(t, span.Parent().IsValid())
	assert.NotEqual(t, request.TraceID(), span.SpanContext().TraceID())
	require.Len(t, span.Links(), 1)
	assert.Equal(t, request, span.Links()[0].SpanContext)
	assert.Contains(t, span.Attributes(), attribute.Bool("leasecache.load.background", true))
}

func TestAFailedLoadReportsItsClassAndNeverItsText(t *testing.T) {
	for name, tc := range map[string]struct {
		class string
		load  func(context.Context) error
	}{
		"error":    {"_OTHER", func(context.Context) error { return errors.New("no row for " + key) }},
		"panic":    {"panic", func(context.Context) error { panic(secret) }},
		"goexit":   {"panic", func(context.Context) error { runtime.Goexit(); return nil }},
		"timeout":  {"timeout", func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }},
		"canceled": {"canceled", func(context.Context) error { return context.Canceled }},
	} {
		t.Run(name, func(t *testing.T) {
			timeout := time.Minute
			if name == "timeout" {
				timeout = 100 * time.Millisecond
			}
			h := newHarness(t, leasecache.WithLoadTimeout(timeout))
			_, err := h.FetchContext(t.Context(), key, time.Minute, func(ctx context.Context) (string, error) {
				return secret, tc.load(ctx)
			})
			require.Error(t, err)

			span := h.ended(1)
			assert.Equal(t, sdktrace.Status{Code: codes.Error, Description: tc.class}, span.Status())
			assert.Contains(t, span.Attributes(), attribute.String("error.type", tc.class))
			h.expect(map[string]float64{"load.duration{" + tc.class + ",user:,false}": 1})
		})
	}
}

func TestAnAbsentRowIsNoFailure(t *testing.T) {
	h := newHarness(t)
	_, err := h.Fetch(key, time.Minute, func() (string, error) { return "", leasecache.ErrNotFound })
	require.ErrorIs(t, err, leasecache.ErrNotFound)
	assert.Equal(t, codes.Unset, h.ended(1).Status().Code)
	h.expect(map[string]float64{"load.duration{user:,false}": 1})
}
