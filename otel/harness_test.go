package leaseotel_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.uber.org/goleak"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/internal/testserver"
	leaseotel "github.com/leasecache/leasecache/otel"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// secret is part of every key, value and error in these tests. Each test ends
// by checking that it has reached no metric and no span.
const (
	secret = "s3cr3t"
	key    = "user:" + secret
)

func loadValue(context.Context) (string, error) { return "value " + secret, nil }

// sdk is the OpenTelemetry SDK, read in memory.
type sdk struct {
	t       testing.TB
	metrics *sdkmetric.ManualReader
	spans   *tracetest.SpanRecorder
	config  leaseotel.Config
}

func newSDK(t testing.TB) *sdk {
	s := &sdk{t: t, metrics: sdkmetric.NewManualReader(), spans: tracetest.NewSpanRecorder()}
	s.config = leaseotel.Config{
		MeterProvider:  sdkmetric.NewMeterProvider(sdkmetric.WithReader(s.metrics)),
		TracerProvider: sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(s.spans)),
	}
	return s
}

// harness is an instrumented client on a real Redis.
type harness struct {
	*sdk
	*leasecache.Client
	server    *testserver.Redis
	telemetry *leaseotel.Telemetry
}

func newHarness(t testing.TB, opts ...leasecache.Option) *harness {
	t.Helper()
	if !testserver.HaveRedis() {
		t.Skip("redis-server is not installed; make test installs it")
	}
	h := &harness{sdk: newSDK(t)}
	var err error
	h.server, err = testserver.StartRedis()
	require.NoError(t, err)
	t.Cleanup(h.server.Stop)

	h.telemetry, err = leaseotel.New(h.config)
	require.NoError(t, err)
	h.Client = h.connect(append(opts, leasecache.WithObserver(h.telemetry.Observer()))...)
	h.telemetry.Watch(h.Client)
	t.Cleanup(func() {
		assert.NotContains(t, fmt.Sprint(h.collect(), tracetest.SpanStubsFromReadOnlySpans(h.spans.Ended())), secret)
		assert.NoError(t, h.telemetry.Close())
	})
	return h
}

func (h *harness) connect(opts ...leasecache.Option) *leasecache.Client {
	rdb := redis.NewClient(&redis.Options{Addr: h.server.Addr})
	c, err := leasecache.New(rdb, append([]leasecache.Option{
		leasecache.WithFamily("user:"), leasecache.WithLogger(slog.New(slog.DiscardHandler)),
	}, opts...)...)
	require.NoError(h.t, err)
	h.t.Cleanup(func() {
		assert.NoError(h.t, c.Close())
		assert.NoError(h.t, rdb.Close())
	})
	return c
}

func (h *harness) fetch(ctx context.Context, key string) {
	h.t.Helper()
	_, err := h.FetchContext(ctx, key, time.Minute, loadValue)
	require.NoError(h.t, err)
}

// collect returns each series as "name{attribute values}", without the names'
// common prefix. A histogram gives its count there, and its sum under "... sum".
func (s *sdk) collect() map[string]float64 {
	var data metricdata.ResourceMetrics
	require.NoError(s.t, s.metrics.Collect(context.Background(), &data))
	series := map[string]float64{}
	for _, scope := range data.ScopeMetrics {
		for _, m := range scope.Metrics {
			switch d := m.Data.(type) {
			case metricdata.Sum[int64]:
				for _, p := range d.DataPoints {
					series[seriesName(m.Name, p.Attributes)] = float64(p.Value)
				}
			case metricdata.Histogram[float64]:
				for _, p := range d.DataPoints {
					series[seriesName(m.Name, p.Attributes)] = float64(p.Count)
					series[seriesName(m.Name, p.Attributes)+" sum"] = p.Sum
				}
			default:
				s.t.Errorf("%s has the unexpected type %T", m.Name, d)
			}
		}
	}
	return series
}

func seriesName(metric string, attrs attribute.Set) string {
	var values []string
	for _, kv := range attrs.ToSlice() {
		values = append(values, fmt.Sprint(kv.Value.AsInterface()))
	}
	return strings.TrimPrefix(metric, "leasecache.") + "{" + strings.Join(values, ",") + "}"
}

// expect waits until the series have these values.
func (s *sdk) expect(want map[string]float64) {
	s.t.Helper()
	s.eventually(func(c *assert.CollectT) { assert.Subset(c, s.collect(), want) })
}

func (s *sdk) eventually(check func(*assert.CollectT)) {
	s.t.Helper()
	require.EventuallyWithT(s.t, check, 20*time.Second, 2*time.Millisecond)
}
