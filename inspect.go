package leasecache

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"
)

// EntryState is the state of an entry's value.
type EntryState string

// The states of an entry.
const (
	EntryMissing EntryState = "missing" // no such key
	EntryEmpty   EntryState = "empty"   // no value; a lease, a write lock or a version keeps the key
	EntryFresh   EntryState = "fresh"
	EntryTagged  EntryState = "tagged"
	EntryExpired EntryState = "expired" // past its ttl; see WithStaleIfError and WithVersionMemory
)

// EntryInfo describes an entry without its value.
type EntryInfo struct {
	State      EntryState
	Size       int           // of the value, in bytes
	NotFound   bool          // the value is a cached ErrNotFound
	TTL        time.Duration // until the key expires; 0 if it does not
	StaleFor   time.Duration // how much longer the writer allows a tagged value to be served
	Lease      time.Duration // left on the lease; 0 if there is none
	WriteLocks int
	LockedFor  time.Duration // until the last write lock expires
	Version    int64
	HasVersion bool
	Epoch      uint64
	Groups     []string
}

// Inspect describes the entry as Redis has it, for people who are debugging. It
// changes nothing, works in every mode, and does not check the entry's groups or
// epoch, so a reader may still reject an entry that it shows as fresh.
func (c *Client) Inspect(ctx context.Context, key string) (EntryInfo, error) {
	if err := cmp.Or(c.usable(ctx), CheckKey(key)); err != nil {
		return EntryInfo{}, err
	}
	info, err := c.store.inspect(ctx, key)
	if err != nil {
		return EntryInfo{}, err
	}
	return info, nil
}

// String describes the entry in one line of words.
func (e EntryInfo) String() string {
	if e.State == EntryMissing {
		return "missing: the next read loads it"
	}
	var parts []string
	say := func(when bool, format string, args ...any) {
		if when {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	say(e.State == EntryEmpty, "no value")
	say(e.NotFound, "a cached not-found")
	say(e.State != EntryEmpty && !e.NotFound, "a value of %d bytes", e.Size)
	say(e.StaleFor > 0, "may be served stale for %v more", e.StaleFor)
	say(e.Lease > 0, "leased for %v more", e.Lease)
	say(e.Lease == 0, "no lease")
	say(e.WriteLocks > 0, "%d write lock(s) for %v more", e.WriteLocks, e.LockedFor)
	say(e.HasVersion, "version %d", e.Version)
	say(e.Epoch > 0, "epoch %d", e.Epoch)
	say(len(e.Groups) > 0, "in groups %q", e.Groups)
	say(e.TTL > 0, "ttl %v", e.TTL)
	say(e.TTL == 0, "no ttl")
	return string(e.State) + ": " + strings.Join(parts, ", ")
}
