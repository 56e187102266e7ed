// Package clock is the library's only source of time, so that fault runs can
// give a process a wrong wall clock.
package clock

import (
	"sync/atomic"
	"time"
)

var (
	start = time.Now()
	skew  atomic.Int64
)

// UnixMilli returns the wall clock.
func UnixMilli() int64 {
	return time.Now().Add(time.Duration(skew.Load())).UnixMilli()
}

// Mono returns the monotonic clock: the time since the process started.
func Mono() time.Duration { return time.Since(start) }

// Skew shifts this process's wall clock by d. Mono is not affected.
func Skew(d time.Duration) { skew.Store(int64(d)) }
