// Package history checks what readers of a cache saw against what writers did.
//
// A key is a counter in a database. Each write commits the next version, so
// the order of a key's writes is known, and a read names the write it saw.
package history

import (
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"
)

// Never is the Return of a write that did not finish: it may take effect at
// any time after its call, or not at all.
const Never = math.MaxInt64

// Absent is the Version of a read that found no row. It matches any version
// for which [Deleted] is true.
const Absent = -1

// Deleted reports whether the write of this version deletes the row.
func Deleted(version int64) bool { return version%8 == 5 }

// Now reads the machine's monotonic clock, in nanoseconds. Unlike the
// monotonic part of a time.Time, it can be compared between processes.
func Now() int64 {
	var ts unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts); err != nil {
		panic(fmt.Errorf("history: no monotonic clock: %w", err))
	}
	return ts.Nano()
}

// Op is one read or one committed write of one key. Version 0 of each key
// exists from the start.
type Op struct {
	Write   bool
	Key     int
	Version int64
	Process int
	Call    int64
	Return  int64
	// Failed, if not zero, is when the write told its caller that the tag had
	// failed. From then on it binds the reads of its own process.
	Failed int64
}

func (op Op) String() string {
	switch {
	case op.Write:
		return fmt.Sprintf("write v%d by process %d", op.Version, op.Process)
	case op.Version == Absent:
		return fmt.Sprintf("read of no row by process %d", op.Process)
	default:
		return fmt.Sprintf("read of v%d by process %d", op.Version, op.Process)
	}
}

// Guarantee is what a history must satisfy. The zero value says that a read
// is never older than the last write completed before it began.
type Guarantee struct {
	// Linearizable adds that a read is never older than a completed read.
	Linearizable bool
	// Lag is how long after its return a write may still be missed. It has no
	// meaning with Linearizable.
	Lag time.Duration
}

func (g Guarantee) String() string {
	switch {
	case g.Linearizable:
		return "linearizable"
	case g.Lag > 0:
		return "stale at most " + g.Lag.String()
	default:
		return "never stale"
	}
}

// Violation is a read that breaks the guarantee.
type Violation struct {
	Read Op
	// Missed is the operation that the read is older than. It is nil if the
	// read returned a version that nobody had begun to write.
	Missed *Op
}

func (v Violation) String() string {
	if v.Missed == nil {
		return fmt.Sprintf("key %d: %v, which nobody had written", v.Read.Key, v.Read)
	}
	ended := v.Missed.Return
	if ended > v.Read.Call {
		ended = v.Missed.Failed
	}
	return fmt.Sprintf("key %d: %v (took %v) began %v after the %v (took %v) had returned",
		v.Read.Key, v.Read, time.Duration(v.Read.Return-v.Read.Call),
		time.Duration(v.Read.Call-ended), *v.Missed, time.Duration(ended-v.Missed.Call))
}
