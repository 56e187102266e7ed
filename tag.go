package leasecache

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/leasecache/leasecache/internal/pipe"
)

// TagAsDeleted is [Client.TagAsDeletedContext] with no deadline.
func (c *Client) TagAsDeleted(keys ...string) error {
	return c.TagAsDeletedContext(context.Background(), keys...)
}

// TagAsDeletedContext marks entries as out of date and revokes their leases. Call
// it after the write has committed. Once it has returned nil, no value whose load
// began earlier is served as fresh, by any process.
//
// A tag that did not land, also because ctx had ended, is an error matching
// [ErrTagFailed]. A key that is invalid or of the wrong type is reported and does
// not keep the other keys from being tagged.
func (c *Client) TagAsDeletedContext(ctx context.Context, keys ...string) error {
	return c.tagAll(ctx, keys, false)
}

// A target is a key or a group.
type target struct {
	name  string
	group bool
}

// A change is anything that outdates an entry. By default it is a plain tag.
type change struct {
	target
	fam     *family
	version version
	set     *newValue     // SetVersioned
	owner   string        // of a write lock
	hold    time.Duration // 0 releases it

	yes bool // set: it stored; owner: it held the lock
	err error
}

func (c *Client) newChange(t target) change {
	if t.group {
		return change{target: t, fam: c.familyOf("")}
	}
	return change{target: t, fam: c.familyOf(t.name)}
}

func (c *Client) tagAll(ctx context.Context, names []string, groups bool) error {
	if err := c.usable(ctx); err != nil {
		return err
	}
	var invalid error
	changes := make([]change, 0, len(names))
	for _, name := range names {
		if err := CheckKey(name); err == nil {
			changes = append(changes, c.newChange(target{name, groups}))
		} else if invalid == nil {
			invalid = err
		}
	}
	err := c.invalidate(ctx, changes)
	if invalid != nil {
		return errors.Join(invalid, err)
	}
	return err
}

// invalidate applies changes that follow a write. One that fails is queued as a tag.
func (c *Client) invalidate(ctx context.Context, changes []change) error {
	if c.currentMode() == ModeOff {
		c.flights.hide(changes)
		return nil
	}
	return c.settle(ctx, changes)
}

// settle is invalidate in any mode.
func (c *Client) settle(ctx context.Context, changes []change) error {
	c.apply(ctx, changes)
	var wrongType, firstFailure error
	failed, dropped := 0, 0
	for i := range changes {
		switch ch := &changes[i]; {
		case ch.err == nil:
			c.emit(ctx, EventTag, ch.fam, ch.name, 0)
		case errors.Is(ch.err, ErrWrongType):
			if wrongType == nil {
				wrongType = ch.err
			}
		default:
			if failed++; failed == 1 {
				firstFailure = ch.err
			}
			c.emit(ctx, EventFailedTag, ch.fam, ch.name, 0)
			if !c.queue.add(ch) {
				dropped++
				c.emit(ctx, EventDroppedTag, ch.fam, ch.name, 0)
			}
		}
	}
	if failed == 0 {
		return wrongType
	}
	c.forget(changes) // again, for a read that slipped in before the queue knew
	err := fmt.Errorf("%w (%d of %d): %w", ErrTagFailed, failed, len(changes), firstFailure)
	if dropped > 0 {
		c.log.ErrorContext(ctx, "leasecache: failed tags will not be tried again", "dropped", dropped, "error", firstFailure)
		err = fmt.Errorf("%w; %w: %d dropped", err, ErrTagQueueFull, dropped)
	}
	return errors.Join(err, wrongType)
}

// apply sends changes to Redis, waits until no strong local tier has an older
// copy, and leaves each one's outcome in it.
func (c *Client) apply(ctx context.Context, changes []change) {
	if len(changes) == 0 {
		return
	}
	calls := c.changeCalls(changes)
	notice := c.announcer.prepare(ctx, changes, calls[0].Key)
	if intent, ok := notice.intent(ctx, calls); ok {
		calls = slices.Insert(calls, 0, intent)
	}
	err := ctx.Err()
	if err == nil {
		err = c.store.pipe.Start(calls, true).Wait(ctx)
	}
	calls = calls[len(calls)-len(changes):]
	c.forget(changes)
	landed, complete := "", true
	if err == nil {
		for i := range changes {
			ch, call := &changes[i], &calls[i]
			ch.yes, ch.err = parseYes(call.Reply), c.store.explain(call.Key, call.Err)
			complete = complete && ch.err == nil
			if ch.err == nil || errors.Is(ch.err, ErrTooFewReplicas) {
				landed = call.Key
			}
		}
	}
	if landed != "" {
		err = notice.announce(ctx, landed, complete)
	}
	for i := 0; err != nil && i < len(changes); i++ {
		if ch := &changes[i]; ch.err == nil {
			ch.err = fmt.Errorf("key %q: %w", brief(ch.name), err)
		}
	}
}

func (c *Client) changeCalls(changes []change) []pipe.Call {
	calls := make([]pipe.Call, len(changes))
	for i := range changes {
		calls[i] = c.store.changeCall(&changes[i])
	}
	return calls
}

// forget drops what this process holds from before the changes.
func (c *Client) forget(changes []change) {
	c.flights.hide(changes)
	if c.tier != nil {
		for i := range changes {
			c.tier.drop(changes[i].target)
		}
	}
}
