package leasecache

import (
	"context"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lithammer/shortuuid/v4"
	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache/internal/counter"
	"github.com/leasecache/leasecache/internal/tasks"
)

// loaderGrace is how long Close waits for loaders to notice their cancellation.
const loaderGrace = time.Second

// Client is a cache in front of one Redis deployment. It is safe for concurrent
// use; make one per process and share it.
type Client struct {
	id       string
	families atomic.Pointer[familyTable]
	mode     atomic.Int32
	epoch    atomic.Uint64
	closed   atomic.Bool

	store     *store
	flights   flightTable
	waiters   *waiters
	refreshes *refreshes
	fallbacks chan struct{} // one element for each running fallback load
	queue     *tagQueue
	announcer *announcer
	tier      *tier // nil without WithLocalCache

	log       *slog.Logger
	observers []Observer
	counts    *counter.Set
	warnedAt  sync.Map // message to clock.Mono

	life    context.Context // ends at Close
	end     context.CancelFunc
	chores  tasks.Group // background work that is bounded by the Redis timeout
	loaders tasks.Group // goroutines that run the user's code

	settings sync.Mutex // serialises the setters
	offEpoch *uint64    // the epoch in force when the client was last in ModeOff
}

// New returns a client that keeps its entries in rdb: a standalone, Sentinel or
// Cluster client that reads from primaries. It checks its arguments and needs no
// live Redis. It refuses a Ring, a client that reads from replicas and one with
// client-side caching, since each can return an entry that has been tagged.
func New(rdb redis.UniversalClient, opts ...Option) (*Client, error) {
	if v := reflect.ValueOf(rdb); rdb == nil || (v.Kind() == reflect.Pointer && v.IsNil()) {
		return nil, fmt.Errorf("%w: the Redis client is nil", ErrInvalidArgument)
	}
	cfg, families, err := configure(opts)
	if err != nil {
		return nil, err
	}
	if err := checkTopology(rdb, cfg); err != nil {
		return nil, err
	}
	c := &Client{
		id:        shortuuid.New(),
		refreshes: newRefreshes(cfg.maxRefreshes),
		fallbacks: make(chan struct{}, cfg.maxFallbackLoads),
		log:       cfg.logger,
		observers: cfg.observers,
		counts:    counter.New(),
	}
	c.families.Store(families)
	c.mode.Store(int32(cfg.mode))
	c.epoch.Store(cfg.epoch)
	if cfg.mode == ModeOff {
		c.offEpoch = &cfg.epoch
	}
	c.life, c.end = context.WithCancel(context.Background())
	c.store = newStore(rdb, cfg, c)
	c.waiters = newWaiters(c)
	c.queue = newTagQueue(c, cfg.tagQueue)
	c.announcer = newAnnouncer(c)
	if c.tier, err = newTier(c, cfg.localLease); err != nil {
		c.end()
		return nil, err
	}
	return c, nil
}

// Close ends background work and leaves the Redis client open. Loads in flight
// are cancelled and give up their leases, and the local tier gives up its own.
// An Update whose write is running still unlocks its keys.
//
// Failed tags get one more attempt; if some are still left, Close returns an
// error matching [ErrTagFailed]. Closing again does nothing.
func (c *Client) Close() error {
	if c == nil || c.store == nil {
		return errNilClient
	}
	if c.closed.Swap(true) {
		return nil
	}
	err := c.queue.flush()
	c.end()
	<-c.chores.Idle()
	select {
	case <-c.loaders.Idle():
	case <-time.After(loaderGrace):
	}
	c.store.close()
	return err
}

var (
	errNilClient  = fmt.Errorf("%w: the client is nil or was not made by New", ErrInvalidArgument)
	errNilContext = fmt.Errorf("%w: the context is nil", ErrInvalidArgument)
)

// usable is the first check of every call.
func (c *Client) usable(ctx context.Context) error {
	switch {
	case c == nil || c.store == nil:
		return errNilClient
	case ctx == nil:
		return errNilContext
	case c.closed.Load():
		return ErrClosed
	}
	return nil
}
