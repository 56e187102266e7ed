package leasecache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lithammer/shortuuid/v4"

	"github.com/leasecache/leasecache/internal/pipe"
)

// Update takes a write lock on each key, runs write, and then unlocks and tags
// the keys. Nothing is stored for a key while it is locked, so strong reads stay
// linearizable even if some readers go straight to the database, and if this
// process dies the entries are left tagged. Write locks do not exclude other
// writers; that is the database's job.
//
// The locks are renewed while write runs, and released whether it succeeds, fails
// or panics, even if ctx has ended. write must have committed or rolled back when
// it returns, and should not fetch the keys.
//
// An error matching [ErrWriteNotRun] means that write was not called, and one
// matching [ErrTagFailed] that it succeeded but the tag did not land. If write
// fails, its own error is returned; a tag that fails as well is logged and queued.
func (c *Client) Update(ctx context.Context, keys []string, write func(context.Context) error) (err error) {
	if err = cmp.Or(c.usable(ctx), checkKeys(keys)); err == nil {
		err = ctx.Err()
	}
	if err == nil && write == nil {
		err = fmt.Errorf("%w: the write function is nil", ErrInvalidArgument)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrWriteNotRun, err)
	}

	owner := shortuuid.New()
	locks := make([]change, len(keys))
	for i, key := range keys {
		locks[i] = c.newChange(target{name: key})
		locks[i].owner, locks[i].hold = owner, locks[i].fam.lockExpire
	}
	unlocks := slices.Clone(locks)
	for i := range unlocks {
		unlocks[i].hold = 0
	}
	detached := context.WithoutCancel(ctx)

	unlock := c.invalidate // the mode may have changed by then
	if c.currentMode() != ModeOff {
		stop := c.keepLocks(slices.Clone(locks))
		if err := c.lock(ctx, locks); err != nil {
			c.chores.Go(func() {
				stop()
				c.store.tell(c.changeCalls(unlocks)) // or else they expire
			})
			return fmt.Errorf("%w: %w", ErrWriteNotRun, err)
		}
		unlock = func(ctx context.Context, changes []change) error {
			stop()
			return c.settle(ctx, changes)
		}
	}
	defer func() {
		switch tagErr := unlock(detached, unlocks); {
		case tagErr == nil:
		case err != nil:
			c.log.ErrorContext(ctx, "leasecache: the tag after a failed write did not land", "error", tagErr)
		case errors.Is(tagErr, ErrTagFailed):
			err = tagErr
		default:
			err = fmt.Errorf("%w: %w", ErrTagFailed, tagErr)
		}
	}()
	return write(ctx)
}

func (c *Client) lock(ctx context.Context, locks []change) error {
	c.apply(ctx, locks)
	for i := range locks {
		if locks[i].err != nil {
			return locks[i].err
		}
	}
	return nil
}

// keepLocks renews write locks until stop is called. stop waits for a renewal in
// flight, which would otherwise lock the keys again after their release.
func (c *Client) keepLocks(locks []change) (stop func()) {
	every := maxSetting
	for i := range locks {
		every = min(every, locks[i].hold/renewalsPerLease)
	}
	stopping, stopped := make(chan struct{}), make(chan struct{})
	first := time.AfterFunc(every, func() {
		defer close(stopped)
		for {
			next := time.After(every)
			calls := c.changeCalls(locks)
			c.store.tell(calls)
			if i := slices.IndexFunc(calls, func(call pipe.Call) bool { return !parseYes(call.Reply) }); i >= 0 {
				c.warn("leasecache: a write lock was not renewed in time", "key", brief(calls[i].Key))
			}
			select {
			case <-stopping:
				return
			case <-next:
			}
		}
	})
	return func() {
		if !first.Stop() {
			close(stopping)
			<-stopped
		}
	}
}

// LockForUpdate takes a write lock on key for a write that [Client.Update] cannot
// wrap, such as a saga. The lock lasts until [Client.UnlockForUpdate] with the
// same owner, from any process, or for hold; locking again renews it. Several
// owners may hold locks on a key, and nothing is stored until the last has gone.
// After an error do not write, and unlock, since the lock may have been taken.
func (c *Client) LockForUpdate(ctx context.Context, key, owner string, hold time.Duration) error {
	ch, err := c.lockChange(ctx, key, owner)
	if err = cmp.Or(err, checkLifetime("hold", key, hold)); err != nil || c.currentMode() == ModeOff {
		return err
	}
	ch.hold = hold
	return c.lock(ctx, []change{ch})
}

// UnlockForUpdate releases owner's write lock on key, if it still has one, and
// tags the key. Its errors are those of [Client.TagAsDeletedContext]. After one,
// the tag is tried again but the unlock is not: call again, or let it expire.
func (c *Client) UnlockForUpdate(ctx context.Context, key, owner string) error {
	ch, err := c.lockChange(ctx, key, owner)
	if err != nil {
		return err
	}
	return c.invalidate(ctx, []change{ch})
}

func (c *Client) lockChange(ctx context.Context, key, owner string) (change, error) {
	if err := cmp.Or(c.usable(ctx), CheckKey(key)); err != nil {
		return change{}, err
	}
	if owner == "" || len(owner) > maxKeySize {
		return change{}, fmt.Errorf("%w: the owner for key %q must have from 1 to %d bytes", ErrInvalidArgument, brief(key), maxKeySize)
	}
	ch := c.newChange(target{name: key})
	ch.owner = owner
	return ch, nil
}
