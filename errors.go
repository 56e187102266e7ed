package leasecache

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Match these errors with [errors.Is].
var (
	// ErrNotFound is what a loader returns for an absent row. The absence is
	// cached (see [WithEmptyExpire]), and Fetch returns ErrNotFound for it.
	ErrNotFound = errors.New("leasecache: not found")

	// ErrClosed is returned by calls on a closed client.
	ErrClosed = errors.New("leasecache: client is closed")

	// ErrInvalidKey reports a key or group name that [CheckKey] refuses.
	ErrInvalidKey = errors.New("leasecache: invalid key")

	// ErrInvalidArgument reports another mistake in a call, such as a nil
	// loader or a ttl under a millisecond. Trying again will not help.
	ErrInvalidArgument = errors.New("leasecache: invalid argument")

	// ErrInvalidOption reports an option out of range or out of place.
	ErrInvalidOption = errors.New("leasecache: invalid option")

	// ErrWrongType reports a key that holds something other than an entry. The
	// key is left intact; give the cache a prefix of its own.
	ErrWrongType = errors.New("leasecache: key holds another Redis type")

	// ErrUnavailable reports that Redis did not answer, or refused a command.
	// Reads return it only with WithFallback(false).
	ErrUnavailable = errors.New("leasecache: Redis is unavailable")

	// ErrLoaderPanic reports a loader that panicked or called runtime.Goexit.
	// The stack is in the log.
	ErrLoaderPanic = errors.New("leasecache: loader panicked")

	// ErrLoadTimeout reports a load that outlasted [WithLoadTimeout]. It also
	// matches context.DeadlineExceeded.
	ErrLoadTimeout = fmt.Errorf("leasecache: load timed out: %w", context.DeadlineExceeded)

	// ErrOldVersion is returned by a strong read whose loader, for all of
	// [WithMaxWait], reported a version older than the entry's. Read the primary.
	ErrOldVersion = errors.New("leasecache: loader returned an old version")

	// ErrCodec reports a value that a [Typed] could not encode, or could not
	// decode straight after loading it.
	ErrCodec = errors.New("leasecache: codec failed")

	// ErrTagFailed reports a tag that is not known to have landed, for a reason
	// that trying again may cure. Other processes may still serve the old value.
	// The client goes on trying, and until then does not serve the key from Redis.
	ErrTagFailed = errors.New("leasecache: tag did not land")

	// ErrTagQueueFull accompanies ErrTagFailed when there was no room to remember
	// the tag, or the client was closing. Nobody will try it again unless the caller does.
	ErrTagQueueFull = errors.New("leasecache: queue of failed tags is full")

	// ErrTooFewReplicas reports a tag or write lock that reached the primary, but
	// not as many replicas as [WithWaitReplicas] asks for. See [ReplicasError].
	ErrTooFewReplicas = errors.New("leasecache: too few replicas")

	// ErrWriteNotRun reports that [Client.Update] did not call its write, so the
	// database is unchanged and the call can be repeated.
	ErrWriteNotRun = errors.New("leasecache: write was not run")
)

// ReplicasError has the figures behind [ErrTooFewReplicas].
type ReplicasError struct {
	Got, Want int
}

// Error gives both counts.
func (e *ReplicasError) Error() string {
	return fmt.Sprintf("%v: %d of %d acknowledged in time", ErrTooFewReplicas, e.Got, e.Want)
}

// Unwrap returns ErrTooFewReplicas.
func (e *ReplicasError) Unwrap() error { return ErrTooFewReplicas }

const (
	maxKeySize     = 64 << 10
	reservedPrefix = "__leasecache:"
)

// CheckKey returns an error matching [ErrInvalidKey] if key is empty, is longer
// than 64 KiB, or starts with "__leasecache:". Any other bytes will do. The same
// rule holds for group names. Every call checks its own keys; CheckKey is for
// code that records a key now to tag it later.
func CheckKey(key string) error {
	switch {
	case key == "":
		return fmt.Errorf("%w: it is empty", ErrInvalidKey)
	case len(key) > maxKeySize:
		return fmt.Errorf("%w: %q has %d bytes, and the limit is %d", ErrInvalidKey, brief(key), len(key), maxKeySize)
	case strings.HasPrefix(key, reservedPrefix):
		return fmt.Errorf("%w: %q starts with the reserved prefix %q", ErrInvalidKey, brief(key), reservedPrefix)
	}
	return nil
}

func checkKeys(keys []string) error {
	for _, key := range keys {
		if err := CheckKey(key); err != nil {
			return err
		}
	}
	return nil
}

// checkLifetime catches a number of seconds passed as a time.Duration.
func checkLifetime(name, key string, d time.Duration) error {
	if d >= time.Millisecond {
		return nil
	}
	return fmt.Errorf("%w: %s %v for key %q is under 1ms (for seconds, multiply by time.Second)",
		ErrInvalidArgument, name, d, brief(key))
}

// brief shortens a key for an error or a log.
func brief(key string) string {
	const most = 128
	if len(key) > most {
		return key[:most] + "..."
	}
	return key
}
