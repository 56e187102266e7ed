// Package release puts the released library and today's behind one interface,
// so that one process can run both.
//
// The release comes from git history. [Go] gives the go command an overlay with
// its source under [Path], so nothing is generated inside the checkout, and a
// plain build needs no history.
package release

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

// Commit is the last release.
const Commit = "b93aee5f51f0158354558ab50329b466b2179e36"

// Module is the library's import path, and Path is the release's in a build by [Go].
const (
	Module = "github.com/leasecache/leasecache"
	Path   = Module + "/" + overlayDir
)

// Today is the library of this checkout.
var Today Library

// Released is nil unless the program was built by [Go].
var Released Library

// Library is the package-level API of one release.
type Library interface {
	fmt.Stringer
	New(rdb redis.UniversalClient, s Settings) (Client, error)
	ErrNotFound() error
	ReportVersion(ctx context.Context, version int64)
	// RecordInOutbox creates the outbox table if need be, and commits rows that
	// it leaves to a relay. The dialect is an outbox.Dialect.
	RecordInOutbox(ctx context.Context, db *sql.DB, dialect int, repeatAfter time.Duration, keys, groups []string) error
}

// Settings are the options of the like names. Zero leaves the default.
type Settings struct {
	Strong       bool
	NoFallback   bool
	LocalCache   int64
	LocalLease   time.Duration
	Delay        time.Duration
	LockExpire   time.Duration
	RedisTimeout time.Duration
	StaleIfError time.Duration
	RefreshAhead float64
	Epoch        uint64
}

// Loader loads one key.
type Loader = func(context.Context) (string, error)

// BatchLoader loads many.
type BatchLoader = func(context.Context, []string) (map[string]string, error)

// Client is a leasecache.Client of either release.
type Client interface {
	Get(ctx context.Context, key string, ttl time.Duration, load Loader) (string, error)
	GetInGroups(ctx context.Context, key string, ttl time.Duration, load Loader, groups ...string) (string, error)
	// GetBatch is a strong read.
	GetBatch(ctx context.Context, keys []string, ttl time.Duration, load BatchLoader) (map[string]string, error)
	Counts() Counts

	TagAsDeletedContext(ctx context.Context, keys ...string) error
	TagGroups(ctx context.Context, groups ...string) error
	TagVersioned(ctx context.Context, key string, version int64) error
	SetVersioned(ctx context.Context, key, value string, version int64, ttl time.Duration) (bool, error)
	Update(ctx context.Context, keys []string, write func(context.Context) error) error
	LockForUpdate(ctx context.Context, key, owner string, hold time.Duration) error
	UnlockForUpdate(ctx context.Context, key, owner string) error
	Close() error
}

// Counts is part of leasecache.Stats.
type Counts struct {
	Hits, LocalHits, StaleHits, Misses uint64
	LocalEntries, LocalBytes           int64
}
