package capture

import (
	"context"
	"sync"
	"time"
)

// Sleep waits for d, or returns ctx's error.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// WithTimeout calls f under QueryTimeout.
func WithTimeout[T any](ctx context.Context, f func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, QueryTimeout)
	defer cancel()
	return f(ctx)
}

// Within is WithTimeout for a function with no result.
func Within(ctx context.Context, f func(context.Context) error) error {
	_, err := WithTimeout(ctx, func(ctx context.Context) (struct{}, error) { return struct{}{}, f(ctx) })
	return err
}

// Every returns a loop that calls f, under QueryTimeout, with pauses of d until
// f fails or the loop's context ends.
func Every(d time.Duration, f func(context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error {
		for {
			if err := Sleep(ctx, d); err != nil {
				return err
			}
			if err := Within(ctx, f); err != nil {
				return err
			}
		}
	}
}

// AwaitCommit polls until visible reports that readers can see a commit that is
// already in the log. That usually takes microseconds, so the pauses start short.
func (e *Engine) AwaitCommit(ctx context.Context, visible func(context.Context) (bool, error)) error {
	began := time.Now()
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 20*time.Millisecond) {
		if ok, err := WithTimeout(ctx, visible); err != nil || ok {
			return err
		}
		if time.Since(began) > quietPeriod && e.noise.allow("commit") {
			e.Log.Warn("a logged commit is still hidden from readers; is a synchronous replica down?")
		}
		if err := Sleep(ctx, pause); err != nil {
			return err
		}
	}
}

// quietPeriod is how long a message that could repeat endlessly is held back.
const quietPeriod = 10 * time.Second

// limiter allows one message on a subject in each quietPeriod.
type limiter struct {
	mu   sync.Mutex
	last map[string]time.Time
}

func (l *limiter) allow(subject string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if at, ok := l.last[subject]; ok && time.Since(at) < quietPeriod {
		return false
	}
	if l.last == nil {
		l.last = map[string]time.Time{}
	}
	l.last[subject] = time.Now()
	return true
}
