package leasecache

import (
	"fmt"
	"log/slog"
	"time"
)

// Option is a setting for [New]. Unless its comment says otherwise, it may
// also be given to [WithFamily].
type Option func(*config) error

// config collects options, for the client or for one family.
type config struct {
	family
	inFamily bool

	familyOptions    map[string][]Option
	mode             Mode
	epoch            uint64
	logger           *slog.Logger
	observers        []Observer
	redisTimeout     time.Duration
	maxRefreshes     int
	maxFallbackLoads int
	tagQueue         int
	replicas         int
	replicaWait      time.Duration
	localLease       time.Duration
}

func defaults() *config {
	return &config{
		family: family{
			delay:         10 * time.Second,
			lockExpire:    3 * time.Second,
			loadTimeout:   30 * time.Second,
			emptyExpire:   time.Minute,
			jitter:        0.1,
			maxWait:       time.Second,
			maxValueSize:  64 << 20,
			fallback:      true,
			versionMemory: 5 * time.Minute,
		},
		familyOptions:    map[string][]Option{},
		logger:           slog.Default(),
		redisTimeout:     time.Second,
		maxRefreshes:     64,
		maxFallbackLoads: 64,
		tagQueue:         10_000,
		localLease:       time.Second,
	}
}

func (cfg *config) apply(opts []Option) error {
	for _, opt := range opts {
		if opt == nil {
			return fmt.Errorf("%w: an option is nil", ErrInvalidOption)
		}
		if err := opt(cfg); err != nil {
			return err
		}
	}
	return nil
}

// option builds an Option that fails with the bound unless ok.
func option[T any](name string, value T, ok bool, bound string, set func(*config)) Option {
	return func(cfg *config) error {
		if !ok {
			return fmt.Errorf("%w: %s(%v): %s", ErrInvalidOption, name, value, bound)
		}
		set(cfg)
		return nil
	}
}

// clientOption is option for a setting that a family cannot have.
func clientOption[T any](name string, value T, ok bool, bound string, set func(*config)) Option {
	return func(cfg *config) error {
		if cfg.inFamily {
			return fmt.Errorf("%w: %s applies to the whole client, not to a family", ErrInvalidOption, name)
		}
		return option(name, value, ok, bound, set)(cfg)
	}
}

// maxSetting keeps sums of durations far from overflow.
const maxSetting = 10 * 365 * 24 * time.Hour

func span(d time.Duration) bool       { return d >= time.Millisecond && d <= maxSetting }
func spanOrZero(d time.Duration) bool { return d == 0 || span(d) }

const (
	spanBound       = "must be from 1ms to 10 years"
	spanOrZeroBound = "must be 0, or from 1ms to 10 years"
	fractionBound   = "must be at least 0 and under 1"
)

// WithFamily gives the keys that start with prefix their own settings. The
// longest matching prefix wins. A family inherits what it does not set from the
// family with the next shorter prefix, and in the end from the client. With no
// options it only gives the prefix its own telemetry. Families cannot be nested.
func WithFamily(prefix string, opts ...Option) Option {
	return clientOption("WithFamily", fmt.Sprintf("%q", brief(prefix)), len(prefix) <= maxKeySize,
		"the prefix is longer than any key", func(cfg *config) {
			cfg.familyOptions[prefix] = append(cfg.familyOptions[prefix], opts...)
		})
}

// WithStrongConsistency makes reads wait for the fresh value instead of serving
// a tagged one, which makes them linearizable. The default is off.
func WithStrongConsistency(on bool) Option {
	return func(cfg *config) error {
		cfg.strong, cfg.ownStrong = on, true
		return nil
	}
}

// WithDelay sets how long after its first tag a value may still be served in
// eventual mode. Where the reader's and the writer's differ, the shorter holds.
// With 0 a tagged value is never served. The default is 10 s.
func WithDelay(d time.Duration) Option {
	return option("WithDelay", d, spanOrZero(d), spanOrZeroBound, func(cfg *config) { cfg.delay = d })
}

// WithLockExpire sets how long a lease, or the write lock of an Update, outlives
// an owner that has died. A live owner renews it three times in that time, so it
// should be well above the longest pause of a process. The default is 3 s.
func WithLockExpire(d time.Duration) Option {
	return option("WithLockExpire", d, span(d), spanBound, func(cfg *config) { cfg.lockExpire = d })
}

// WithLoadTimeout bounds one load. At that point the loader's context ends, its
// lease is freed and its callers get [ErrLoadTimeout]. The default is 30 s.
func WithLoadTimeout(d time.Duration) Option {
	return option("WithLoadTimeout", d, span(d), spanBound, func(cfg *config) { cfg.loadTimeout = d })
}

// WithEmptyExpire sets the lifetime of an empty result, [ErrNotFound] or "",
// which is never longer than the ttl. With 0 none is stored, and each read of an
// absent row reaches the database. The default is 60 s.
func WithEmptyExpire(d time.Duration) Option {
	return option("WithEmptyExpire", d, spanOrZero(d), spanOrZeroBound, func(cfg *config) { cfg.emptyExpire = d })
}

// WithRandomExpireAdjustment makes each entry live a random time between
// (1-f)·ttl and ttl, so that entries filled together do not expire together.
// The default is 0.1.
func WithRandomExpireAdjustment(f float64) Option {
	return option("WithRandomExpireAdjustment", f, f >= 0 && f < 1, fractionBound, func(cfg *config) { cfg.jitter = f })
}

// WithMaxWait sets how long reads wait for a writer. Once a key has been
// write-locked for d, they load without storing; and a strong read whose loader
// reports old versions for d fails with [ErrOldVersion]. The default is 1 s.
func WithMaxWait(d time.Duration) Option {
	return option("WithMaxWait", d, spanOrZero(d), spanOrZeroBound, func(cfg *config) { cfg.maxWait = d })
}

// WithMaxValueSize sets the largest value that is stored, in bytes. A larger one
// is returned to its callers and its key is logged. The default is 64 MiB.
func WithMaxValueSize(bytes int) Option {
	return option("WithMaxValueSize", bytes, bytes >= 1 && bytes <= 512<<20, "must be from 1 byte to 512 MiB",
		func(cfg *config) { cfg.maxValueSize = bytes })
}

// WithFallback chooses what a read does when Redis cannot be used: call the
// loader, or with false fail with [ErrUnavailable] and spare the database.
// The default is true.
func WithFallback(on bool) Option {
	return func(cfg *config) error {
		cfg.fallback = on
		return nil
	}
}

// WithRefreshAhead makes a hit in the last fraction f of an entry's life refresh
// it in the background, so that a hot entry never expires. Strong reads do not
// use it. The default is 0: off.
func WithRefreshAhead(f float64) Option {
	return option("WithRefreshAhead", f, f >= 0 && f < 1, fractionBound, func(cfg *config) { cfg.refreshAhead = f })
}

// WithStaleIfError keeps a value for d after it expires, and serves it if the
// loader then fails. A tagged value is still bound by [WithDelay], and strong
// reads do not use it. The default is 0: off.
func WithStaleIfError(d time.Duration) Option {
	return option("WithStaleIfError", d, spanOrZero(d), spanOrZeroBound, func(cfg *config) { cfg.staleIfError = d })
}

// WithSoftTimeout serves the value kept by [WithStaleIfError], which it needs,
// once a read has waited d for a load. The load goes on. The default is 0: off.
func WithSoftTimeout(d time.Duration) Option {
	return option("WithSoftTimeout", d, spanOrZero(d), spanOrZeroBound, func(cfg *config) { cfg.softTimeout = d })
}

// WithVersionMemory sets how long after [Client.SetVersioned] or
// [Client.TagVersioned] Redis remembers the version, even if the value expires
// sooner. Make it longer than any replica lags. The default is 5 minutes.
func WithVersionMemory(d time.Duration) Option {
	return option("WithVersionMemory", d, span(d), spanBound, func(cfg *config) { cfg.versionMemory = d })
}

// WithLocalCache keeps copies of fresh entries in this process, in at most
// maxBytes with keys and overhead counted. Families that inherit the option share
// that budget, and 0 turns the tier off for one. Every writer of a strong family
// then waits until this process has dropped its copy. The default is off.
func WithLocalCache(maxBytes int64) Option {
	return option("WithLocalCache", maxBytes, maxBytes >= 0, "must not be negative", func(cfg *config) {
		cfg.local = nil
		if maxBytes > 0 {
			cfg.local = &localBudget{maxBytes: maxBytes}
		}
	})
}

// WithLocalLease sets how long this process serves local copies without hearing
// from Redis, and so the longest that it can hold up a writer. The default is
// 1 s. Not for a family.
func WithLocalLease(d time.Duration) Option {
	return clientOption("WithLocalLease", d, d >= 20*time.Millisecond && d <= 30*time.Second, "must be from 20ms to 30s",
		func(cfg *config) { cfg.localLease = d })
}

// WithWaitReplicas makes a tag or a write lock return only once n replicas of the
// key's primary have it, so that a failover to one of them cannot lose it. After
// timeout the call fails with [ErrTooFewReplicas]. The default is off. Not for a family.
func WithWaitReplicas(n int, timeout time.Duration) Option {
	return clientOption("WithWaitReplicas", fmt.Sprint(n, ", ", timeout), n == 0 || (n > 0 && span(timeout)),
		"n must not be negative, and the timeout "+spanBound,
		func(cfg *config) { cfg.replicas, cfg.replicaWait = n, timeout })
}

// WithRedisTimeout sets how long Redis may take to answer before a read falls
// back and a tag fails, whatever timeouts and retries the Redis client has.
// The default is 1 s. Not for a family.
func WithRedisTimeout(d time.Duration) Option {
	return clientOption("WithRedisTimeout", d, span(d), spanBound, func(cfg *config) { cfg.redisTimeout = d })
}

// WithMaxRefreshes bounds the background refreshes that run at once. A stale hit
// beyond the bound leaves the refresh to a later one. The default is 64. Not for a family.
func WithMaxRefreshes(n int) Option {
	return clientOption("WithMaxRefreshes", n, n >= 1, "must be at least 1", func(cfg *config) { cfg.maxRefreshes = n })
}

// WithMaxFallbackLoads bounds the loads that run at once because Redis cannot be
// used; further reads wait their turn. The default is 64. Not for a family.
func WithMaxFallbackLoads(n int) Option {
	return clientOption("WithMaxFallbackLoads", n, n >= 1, "must be at least 1", func(cfg *config) { cfg.maxFallbackLoads = n })
}

// WithTagQueue sets how many keys and groups with a failed tag are remembered and
// tried again. Beyond it a failed tag also matches [ErrTagQueueFull]. The default
// is 10,000. Not for a family.
func WithTagQueue(n int) Option {
	return clientOption("WithTagQueue", n, n >= 0, "must not be negative", func(cfg *config) { cfg.tagQueue = n })
}

// WithMode starts the client in a mode other than [ModeNormal]. Not for a family.
func WithMode(m Mode) Option {
	return clientOption("WithMode", m, m.valid(), "no such mode", func(cfg *config) { cfg.mode = m })
}

// WithEpoch starts the client in an epoch other than 0; see [Client.SetEpoch].
// Not for a family.
func WithEpoch(n uint64) Option {
	return clientOption("WithEpoch", n, true, "", func(cfg *config) { cfg.epoch = n })
}

// WithLogger sets where failures that no caller sees are reported. Keys and a
// loader's errors are logged, values never.
// The default is slog.Default(). Not for a family.
func WithLogger(l *slog.Logger) Option {
	return clientOption("WithLogger", l, l != nil, "must not be nil", func(cfg *config) { cfg.logger = l })
}

// WithObserver adds an observer; there may be several. Not for a family.
func WithObserver(o Observer) Option {
	return clientOption("WithObserver", "", true, "", func(cfg *config) { cfg.observers = append(cfg.observers, o) })
}
