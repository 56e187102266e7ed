package leaseotel

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/leasecache/leasecache"
)

// startLoad opens the span of one loader call, and returns what ends and
// measures it.
func (t *Telemetry) startLoad(ctx context.Context, l leasecache.Load) (context.Context, func(error)) {
	attrs := t.attributes(t.family(l.Family).name, backgroundKey.Bool(l.Background))
	opts := []trace.SpanStartOption{trace.WithAttributes(attrs...), trace.WithAttributes(keyCountKey.Int(l.Keys))}
	if l.Background {
		// The request does not wait for this load. As a child, the load would
		// stretch the request's trace past the time of its answer.
		opts = append(opts, trace.WithNewRoot())
		if request := trace.SpanContextFromContext(ctx); request.IsValid() {
			opts = append(opts, trace.WithLinks(trace.Link{SpanContext: request}))
		}
	}
	ctx, span := t.tracer.Start(ctx, "leasecache.load", opts...)
	start := time.Now()

	return ctx, func(err error) {
		if class := classify(err); class != "" {
			attrs = append(attrs, errorTypeKey.String(class))
			span.SetAttributes(errorTypeKey.String(class))
			span.SetStatus(codes.Error, class)
		}
		t.histograms.load.Record(ctx, time.Since(start).Seconds(), metric.WithAttributes(attrs...))
		span.End()
	}
}

// classify names a loader's failure from a fixed list, or returns "" for none.
// The error's own text is never reported: drivers, loaders and panics quote
// keys and values in it.
func classify(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, leasecache.ErrLoaderPanic):
		return "panic"
	case errors.Is(err, leasecache.ErrLoadTimeout), errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case errors.Is(err, leasecache.ErrClosed), errors.Is(err, context.Canceled):
		return "canceled"
	default:
		return "_OTHER" // OpenTelemetry's word for an error without a class
	}
}
