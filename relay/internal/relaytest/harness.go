package relaytest

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/relay"
)

// Relay is a log reader.
type Relay interface {
	Run(context.Context) error
	Stats() relay.Stats
}

// Harness is an empty database, and the means to run relays on it.
type Harness struct {
	T    *testing.T
	DB   *sql.DB
	URL  string
	Name string // of the relay, and free for anything else that needs a new name
	New  func(url string, tagger relay.Tagger, cfg relay.Config) (Relay, error)
	Drop func(ctx context.Context, url, name string) (bool, error)
	// Disconnect cuts every connection of the relay.
	Disconnect func()
	// LosePosition makes a stopped relay's position unusable.
	LosePosition func()

	Tags    Recorder
	markers int
	current *Run
}

var names atomic.Int64

// NewName returns a name that no other test of this process has.
func NewName() string { return fmt.Sprint("t", names.Add(1)) }

// Map returns the configuration for mappings written "table=key". The right
// side may also be "group NAME" or "table group NAME".
func Map(mappings ...string) relay.Config {
	var cfg relay.Config
	for _, text := range mappings {
		table, target, _ := strings.Cut(text, "=")
		m := relay.Mapping{Table: table}
		if group, ok := strings.CutPrefix(target, "table group "); ok {
			m.TableGroup = group
		} else if group, ok := strings.CutPrefix(target, "group "); ok {
			m.Group = group
		} else {
			m.Key = target
		}
		cfg.Mappings = append(cfg.Mappings, m)
	}
	return cfg
}

// Exec runs statements, in order, on one connection.
func (h *Harness) Exec(statements ...string) {
	h.T.Helper()
	conn, err := h.DB.Conn(context.Background())
	require.NoError(h.T, err)
	defer conn.Close()
	for _, statement := range statements {
		_, err := conn.ExecContext(context.Background(), statement)
		require.NoError(h.T, err, statement)
	}
}

// Query returns the one value that query gives.
func (h *Harness) Query(query string) (value string) {
	h.T.Helper()
	require.NoError(h.T, h.DB.QueryRow(query).Scan(&value), query)
	return value
}

// Run is a running relay.
type Run struct {
	Relay
	t      *testing.T
	cancel context.CancelFunc
	ended  atomic.Pointer[error]
}

// Launch runs a relay until the test ends. It also maps the table of markers
// that [Harness.Drain] uses.
func (h *Harness) Launch(cfg relay.Config) *Run {
	h.T.Helper()
	if h.current == nil {
		h.Exec("CREATE TABLE marker (id int PRIMARY KEY)")
	}
	cfg.Name, cfg.Logger = h.Name, slog.New(slog.NewTextHandler(h.T.Output(), nil))
	cfg.Mappings = append(slices.Clone(cfg.Mappings), relay.Mapping{Table: "marker", Group: "marker:{id}", TableGroup: "marker:all"})
	r, err := h.New(h.URL, &h.Tags, cfg)
	require.NoError(h.T, err)
	ctx, cancel := context.WithCancel(context.Background())
	run := &Run{Relay: r, t: h.T, cancel: cancel}
	go func() { run.ended.Store(new(r.Run(ctx))) }()
	h.T.Cleanup(func() {
		cancel()
		_ = run.Wait() // a test that cares has looked already
	})
	h.current = run
	return run
}

// Start is Launch, and waits until the relay is streaming.
func (h *Harness) Start(cfg relay.Config) *Run {
	h.T.Helper()
	run := h.Launch(cfg)
	run.Until("the relay to stream", func() bool { return run.Stats().Streaming })
	return run
}

// Until waits for done, and fails the test if the relay ends first.
func (r *Run) Until(what string, done func() bool) {
	r.t.Helper()
	Until(r.t, what, func() bool {
		if err := r.ended.Load(); err != nil {
			r.t.Fatalf("waiting for %s, the relay ended: %v", what, *err)
		}
		return done()
	})
}

// Wait returns the error with which the relay ends.
func (r *Run) Wait() error {
	r.t.Helper()
	Until(r.t, "the relay to end", func() bool { return r.ended.Load() != nil })
	return *r.ended.Load()
}

// Stop ends the relay, which must have had no error.
func (r *Run) Stop() {
	r.t.Helper()
	r.cancel()
	require.NoError(r.t, r.Wait())
}

// Gap waits for the relay to stop at a gap whose cause contains text.
func (r *Run) Gap(text string) relay.GapError {
	r.t.Helper()
	var gap *relay.GapError
	require.ErrorAs(r.t, r.Wait(), &gap)
	require.Contains(r.t, gap.Cause, text)
	return *gap
}

// Refuses checks that a relay with cfg does not start, for a reason that
// contains text. It returns the message.
func (h *Harness) Refuses(cfg relay.Config, text string) string {
	h.T.Helper()
	err := h.Launch(cfg).Wait()
	require.ErrorIs(h.T, err, relay.ErrSetup)
	require.ErrorContains(h.T, err, text)
	return err.Error()
}

// Drain returns the tags of everything committed so far. Groups follow keys
// and keep their order, so it is enough to see a new marker's group.
func (h *Harness) Drain() []string {
	h.T.Helper()
	h.markers++
	h.Exec(fmt.Sprintf("INSERT INTO marker VALUES (%d)", h.markers))
	h.Await(fmt.Sprint("group marker:", h.markers))
	return slices.DeleteFunc(h.Tags.Take(), func(tag string) bool { return strings.HasPrefix(tag, "group marker:") })
}

// Await waits until the latest relay has tagged name.
func (h *Harness) Await(name string) {
	h.T.Helper()
	h.current.Until("a tag of "+name, func() bool { return h.Tags.Count(name) > 0 })
}

// Expect runs statement, and checks that exactly want is tagged.
func (h *Harness) Expect(statement string, want ...string) {
	h.T.Helper()
	h.Exec(statement)
	require.ElementsMatch(h.T, want, h.Drain(), statement)
}
