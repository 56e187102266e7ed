package leasecache

import (
	"cmp"
	"context"
	"strconv"
	"time"
)

// version is a row version, or none.
type version struct {
	n   int64
	set bool
}

func (v version) String() string {
	if !v.set {
		return ""
	}
	return strconv.FormatInt(v.n, 10)
}

// ReportVersion is for a loader to call with its context. It gives the version of
// the rows that it read. A result older than the entry's version is not stored, and a
// strong read loads again instead of returning it, which makes it safe to load
// from a lagging replica. Keys are as for [SetTTL].
//
// For an absent row, report a version that the replica is known to have reached.
// An absence with no version is returned, but is not stored while the entry
// remembers one.
func ReportVersion(ctx context.Context, rowVersion int64, keys ...string) {
	loadOf(ctx).instruct("ReportVersion", keys, func(_ string, in *instruction) error {
		in.version = version{rowVersion, true}
		return nil
	})
}

// TagVersioned is [Client.TagAsDeletedContext] for a write that gave the row this
// version. For [WithVersionMemory], older fills are refused, and so is
// [Client.SetVersioned] with the same or an older version.
func (c *Client) TagVersioned(ctx context.Context, key string, rowVersion int64) error {
	if err := cmp.Or(c.usable(ctx), CheckKey(key)); err != nil {
		return err
	}
	ch := c.newChange(target{name: key})
	ch.version = version{rowVersion, true}
	return c.invalidate(ctx, []change{ch})
}

type newValue struct {
	value string
	meta  meta
	life  lifetime
}

// SetVersioned takes the place of a tag after a write: it stores the committed
// value, so that the next read is a hit, and revokes any lease. It does nothing
// unless rowVersion is newer than the entry's. Under a write lock, or for a value
// that is not to be stored, it acts as [Client.TagVersioned].
//
// Every writer of the key must give versions: a plain tag does not stop a slower
// SetVersioned from storing the value before it. Nor does a version that Redis has
// lost, to eviction or a restart; where that matters, use TagVersioned. Errors are
// those of [Client.TagAsDeletedContext].
func (c *Client) SetVersioned(ctx context.Context, key, value string, rowVersion int64, ttl time.Duration) (stored bool, err error) {
	if err := cmp.Or(c.usable(ctx), CheckKey(key), checkLifetime("ttl", key, ttl)); err != nil {
		return false, err
	}
	changes := []change{c.newChange(target{name: key})}
	ch := &changes[0]
	ch.version = version{rowVersion, true}
	if ttl = ch.fam.ttlFor(value, ttl); ttl > 0 && c.fits(ch.fam, key, value) {
		ch.set = &newValue{value: value, meta: meta{epoch: c.epoch.Load()}, life: ch.fam.lifetime(ttl)}
	}
	err = c.invalidate(ctx, changes)
	return ch.set != nil && ch.yes, err
}
