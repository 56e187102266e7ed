package pipe

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache/internal/clock"
)

const (
	// nearby is the round trip under which handing a lone call to a worker and
	// back, two wake-ups of a thread, is a noticeable part of its cost.
	nearby = time.Millisecond

	// inlineBudget bounds a read on its caller's goroutine, and so how late that
	// caller can notice a cancellation. A deadline is met exactly.
	inlineBudget = 20 * time.Millisecond

	viewLife = 10 * time.Millisecond
)

// A briefView shares the client's connections, with a short socket timeout.
type briefView struct {
	// Not embedded: inside an atomic.Pointer, that has every importing package
	// compile a wrapper for each Redis command, which takes seconds.
	client *redis.Client
	made   time.Duration
}

// Read is Do for a command that changes nothing. While a nearby server has no
// other caller, the command is first tried on the caller's own goroutine, with a
// short socket timeout. If that fails in any way it takes the usual road.
func (p *Pipe) Read(ctx context.Context, call Call) (any, error) {
	if l := p.front.plain; p.lone != nil && l.calm.CompareAndSwap(true, false) {
		if reply, ok := p.inline(ctx, call.Args); ok {
			l.mu.Lock()
			l.calm.Store(l.idle == len(l.workers))
			l.mu.Unlock()
			return reply, nil
		}
	}
	return p.Do(ctx, call)
}

func (p *Pipe) inline(ctx context.Context, args []any) (reply any, ok bool) {
	budget := min(inlineBudget, p.cfg.Timeout)
	if deadline, ok := ctx.Deadline(); (ok && time.Until(deadline) < budget) || !p.front.primary.Load() {
		return nil, false
	}
	// The context bounds dialling and retries, and the view bounds the socket. A
	// view has the hooks that the client had when it was made, so it is remade.
	view := p.view.Load()
	if now := clock.Mono(); view == nil || now-view.made > viewLife {
		view = &briefView{p.lone.WithTimeout(budget), now}
		p.view.Store(view)
	}
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()
	cmd := redis.NewCmd(ctx, args...)
	err := view.client.Process(ctx, cmd)
	return cmd.Val(), err == nil
}
