package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	loopback      = "127.0.0.1"
	defaultPort   = "9478"
	scrapeTimeout = 5 * time.Second
)

// worker is a command that runs until it is stopped.
type worker interface {
	Run(context.Context) error
	// health says in words how it is doing, and whether that is well.
	health() (state string, ok bool)
	metrics(context.Context) []metric
}

// metric is a counter if its name ends in _total, and otherwise a gauge.
type metric struct {
	name, help string
	value      float64
}

func bit(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// serviceFlags are those of every worker.
type serviceFlags struct {
	cache  *cacheFlags
	listen string
}

func defineService(flags *flag.FlagSet) *serviceFlags {
	f := &serviceFlags{cache: defineCache(flags, true)}
	flags.StringVar(&f.listen, "listen", "", "serve /metrics and /healthz at `ADDRESS`: a port on loopback, HOST:PORT, or off\n"+
		"(default "+loopback+":"+defaultPort+", or a free port if that is taken)")
	return f
}

// run opens the cache, and runs the worker that build makes until ctx ends.
func (f *serviceFlags) run(ctx context.Context, p *process, build func(*cache) (worker, error)) error {
	c, err := f.cache.open(ctx, p)
	if err != nil {
		return err
	}
	defer c.close()
	w, err := build(c)
	if err != nil {
		return err
	}
	if c.unreachable != nil {
		p.log.Warn("Redis does not answer; tags will wait for it", "error", c.unreachable)
	}
	if f.listen != "off" {
		listener, err := listen(f.listen)
		if err != nil {
			return fmt.Errorf("-listen: %w", err)
		}
		server := &http.Server{
			Handler:           statusHandler(w, c),
			ReadHeaderTimeout: scrapeTimeout,
			IdleTimeout:       2 * time.Minute,
			ErrorLog:          slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
		}
		defer server.Close()
		go func() {
			if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
				p.log.Error("the metrics server failed", "error", err)
			}
		}()
		p.log.Info("serving /metrics and /healthz", "address", listener.Addr().String())
	}
	if err := w.Run(ctx); err != nil {
		return err
	}
	p.log.Info("stopped")
	return nil
}

func listen(given string) (net.Listener, error) {
	listener, err := net.Listen("tcp", listenAddress(given))
	if err != nil && given == "" { // a second relay on this host
		return net.Listen("tcp", listenAddress("0"))
	}
	return listener, err
}

// listenAddress is on loopback unless given names a host.
func listenAddress(given string) string {
	host, port, err := net.SplitHostPort(given)
	if err != nil {
		port = given
	}
	return net.JoinHostPort(cmp.Or(host, loopback), cmp.Or(port, defaultPort))
}

func statusHandler(w worker, c *cache) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(out http.ResponseWriter, r *http.Request) {
		state, ok := w.health()
		if ok && c.ping(r.Context()) != nil {
			state, ok = "Redis does not answer", false
		}
		if !ok {
			out.WriteHeader(http.StatusServiceUnavailable)
		}
		fmt.Fprintln(out, state)
	})
	mux.HandleFunc("GET /metrics", func(out http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), scrapeTimeout)
		defer cancel()
		out.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		for _, m := range w.metrics(ctx) {
			kind := "gauge"
			if strings.HasSuffix(m.name, "_total") {
				kind = "counter"
			}
			fmt.Fprintf(out, "# HELP %[1]s %[2]s\n# TYPE %[1]s %[3]s\n%[1]s %[4]s\n",
				"leasecache_"+m.name, m.help, kind, strconv.FormatFloat(m.value, 'f', -1, 64))
		}
	})
	return mux
}
