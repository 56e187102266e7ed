package leasecache

import (
	"context"
	"strconv"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
)

// Observer receives what a client does, for metrics and traces. Either function
// may be nil. They are called concurrently on the paths that they observe, so they
// must be quick, and must not panic or call the client.
type Observer struct {
	// Event is called for each event, with the context of the call that caused it.
	Event func(ctx context.Context, e Event)

	// Load is called before each call of a loader. The loader gets the context
	// returned, which must derive from ctx, and done gets its error; an absent row
	// is no error. ctx has the values of the request, also in the background.
	Load func(ctx context.Context, l Load) (_ context.Context, done func(error))
}

// Event is one thing that a client did.
type Event struct {
	Kind     EventKind
	Family   string        // the family's prefix
	Key      string        // the key or group; for a batch load, the first key
	Node     string        // the Redis node, in breaker events
	Duration time.Duration // where the kind says so
}

// Load describes one call of a loader.
type Load struct {
	Family     string // of the first key
	Keys       int
	Background bool // a refresh or an audit: no caller is waiting
}

// EventKind says what an [Event] is. Later releases may add kinds.
type EventKind int

// Each key of a fetch is one of the first five kinds. A miss that ends in an
// expired value (see [WithStaleIfError]) is also a stale hit.
const (
	EventHit           EventKind = iota // a fresh value from Redis
	EventLocalHit                       // a fresh value from the local tier
	EventStaleHit                       // a tagged or expired value; Duration is how long it has been so
	EventMiss                           // nothing to serve
	EventFallback                       // sent to the loader without Redis: an outage, or reads off
	EventWait                           // a key waited, for Duration, on another caller or a writer
	EventLoad                           // a loader ran, for Duration
	EventLoadError                      // follows EventLoad if the loader failed
	EventRefusedFill                    // a loaded value was outdated before it could be stored
	EventTag                            // a key or group was tagged
	EventFailedTag                      // a tag did not land
	EventDroppedTag                     // follows EventFailedTag if it will not be tried again
	EventBreakerOpen                    // Node is considered down
	EventBreakerClose                   // Node is back
	EventLocalReset                     // the local tier dropped every copy
	EventAudit                          // a hit was compared with its loader
	EventAuditMismatch                  // an entry was stale and nobody had tagged it
)

var eventNames = [...]string{
	"hit", "local_hit", "stale_hit", "miss", "fallback", "wait", "load", "load_error", "refused_fill",
	"tag", "failed_tag", "dropped_tag", "breaker_open", "breaker_close", "local_reset", "audit", "audit_mismatch",
}

// String returns the kind's name in snake case, such as "stale_hit".
func (k EventKind) String() string {
	if k < 0 || int(k) >= len(eventNames) {
		return "EventKind(" + strconv.Itoa(int(k)) + ")"
	}
	return eventNames[k]
}

// Stats has a client's counts since [New], each of the [EventKind] with the like
// name, and its present state.
type Stats struct {
	Hits, LocalHits, StaleHits, Misses, Fallbacks uint64
	Waits, Loads, LoadErrors, RefusedFills        uint64
	Tags, FailedTags, DroppedTags                 uint64
	LocalResets, Audits, AuditMismatches          uint64

	PendingTags  int64 // failed tags that are being tried again
	OpenBreakers int64 // Redis nodes considered down
	LocalEntries int64 // copies in the local tier
	LocalBytes   int64 // what they count against WithLocalCache
}

// Stats returns the counters. They are read one by one, not as a snapshot.
func (c *Client) Stats() Stats {
	if c == nil || c.store == nil {
		return Stats{}
	}
	n := func(k EventKind) uint64 { return c.counts.Load(int(k)) }
	s := Stats{
		Hits: n(EventHit), LocalHits: n(EventLocalHit), StaleHits: n(EventStaleHit), Misses: n(EventMiss),
		Fallbacks: n(EventFallback), Waits: n(EventWait), Loads: n(EventLoad), LoadErrors: n(EventLoadError),
		RefusedFills: n(EventRefusedFill), Tags: n(EventTag), FailedTags: n(EventFailedTag), DroppedTags: n(EventDroppedTag),
		LocalResets: n(EventLocalReset), Audits: n(EventAudit), AuditMismatches: n(EventAuditMismatch),
		PendingTags: c.queue.size.Load(), OpenBreakers: c.store.pipe.OpenBreakers(),
	}
	s.LocalEntries, s.LocalBytes = c.tier.size()
	return s
}

func (c *Client) emit(ctx context.Context, kind EventKind, fam *family, key string, d time.Duration) {
	c.counts.Inc(int(kind))
	if len(c.observers) > 0 {
		c.notify(ctx, Event{Kind: kind, Family: fam.prefix, Key: key, Duration: d})
	}
}

func (c *Client) notify(ctx context.Context, e Event) {
	for _, o := range c.observers {
		if o.Event != nil {
			o.Event(ctx, e)
		}
	}
}

func (c *Client) observeLoad(ctx context.Context, l Load) (context.Context, func(error)) {
	done := func(error) {}
	for _, o := range c.observers {
		if o.Load == nil {
			continue
		}
		derived, inner := o.Load(ctx, l)
		if derived != nil {
			ctx = derived
		}
		if outer := done; inner != nil {
			done = func(err error) {
				inner(err)
				outer(err)
			}
		}
	}
	return ctx, done
}

func (c *Client) breakerChanged(node string, open bool, cause error) {
	if open {
		c.log.Error("leasecache: Redis node is down", "node", node, "error", redact(cause))
		c.notify(context.Background(), Event{Kind: EventBreakerOpen, Node: node})
	} else {
		c.log.Info("leasecache: Redis node is back", "node", node)
		c.notify(context.Background(), Event{Kind: EventBreakerClose, Node: node})
	}
}

// warn logs something that can happen on every call, at most once a second.
func (c *Client) warn(msg string, args ...any) {
	now := clock.Mono()
	if last, ok := c.warnedAt.Load(msg); !ok || now-last.(time.Duration) >= time.Second {
		c.warnedAt.Store(msg, now)
		c.log.Warn(msg, args...)
	}
}
