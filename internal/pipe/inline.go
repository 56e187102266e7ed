package pipe

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// nearby is the round trip under which handing a lone call to a worker and
	// back, two wake-ups of a thread, is a noticeable part of its cost.
	nearby = time.Millisecond

	// inlineBudget bounds a read on its caller's goroutine, and so how late that
	// caller can notice a cancellation. A deadline is met exactly.
	inlineBudget = 20 * time.Millisecond

	calmLife    = time.Second // after so long without a call, the connection may be gone
	inlinePause = time.Second // after an attempt that cost a connection
	viewLife    = 5 * time.Millisecond
)

var errNoHandshake = errors.New("leasecache: no connection is ready, so the read moves to another goroutine")

// A briefView shares the client's connections, and cannot block past its deadline.
// The reads of a few milliseconds share one, since a timer for each costs too much.
type briefView struct {
	// Not embedded: inside an atomic.Pointer, that has every importing package
	// compile a wrapper for each Redis command, which takes seconds.
	client *redis.Client
	made   time.Duration
	life   context.Context
	cancel context.CancelFunc // never needed: life is that short
}

// inlineContext ends with a view, and has the caller's values.
type inlineContext struct {
	context.Context
	caller context.Context
}

func (c inlineContext) Value(key any) any {
	if v := c.Context.Value(key); v != nil {
		return v
	}
	return c.caller.Value(key)
}

// tryInline runs c on the caller's goroutine if the lane is calm, and reports
// whether that succeeded.
func (l *lane) tryInline(ctx context.Context, c *Call) bool {
	p := l.node.pipe
	till := l.calmTill.Load()
	if till == 0 || p.lone == nil || l.kind != 0 {
		return false
	}
	now := p.now()
	if deadline, ok := ctx.Deadline(); (ok && time.Until(deadline) < inlineBudget) || p.cfg.Timeout < inlineBudget || ctx.Err() != nil ||
		int64(now) > till || int64(now) < p.inlineFrom.Load() || !l.calmTill.CompareAndSwap(till, 0) {
		return false
	}
	view, s := p.briefView(now), p.senders.Get().(*sender)
	defer p.senders.Put(s)
	s.jobs = append(s.jobs, c.job(c.Ask))
	defer s.unload()
	s.exec(inlineContext{view.life, ctx}, l.node, view.client, s.pending())
	j := &s.jobs[0]
	if j.err != nil {
		if IsFault(j.err) {
			p.inlineFrom.Store(int64(now + inlinePause))
			l.node.history.askAt.Store(0)
		}
		if errors.Is(j.err, errNoHandshake) && !c.Ask {
			go p.connectForLoneCommands()
		}
		return false
	}
	c.Reply, c.History = j.reply, j.history
	p.sizes.note(c, j.outcome)
	l.mu.Lock()
	if l.idle == len(l.workers) {
		l.calmTill.Store(int64(now + calmLife))
	}
	l.mu.Unlock()
	return true
}

// connectForLoneCommands has go-redis make a connection in its main pool. Workers
// send only pipelines, which have a pool of their own.
func (p *Pipe) connectForLoneCommands() {
	_ = p.within(context.Background(), p.cfg.Timeout, func(ctx context.Context) error { // the next read finds out
		return p.lone.Do(ctx, "exists", p.cfg.Probe[1]).Err()
	})
}

func (p *Pipe) briefView(now time.Duration) *briefView {
	if view := p.view.Load(); view != nil && now-view.made <= viewLife {
		return view
	}
	client := p.lone.WithTimeout(inlineBudget)
	opt := client.Options() // the view's own copy
	// During a server's maintenance go-redis relaxes timeouts, but not deadlines.
	opt.ContextTimeoutEnabled = true
	opt.MaxRetries = 0
	// A handshake may take any time, and runs the user's code. It is left to a worker.
	opt.StreamingCredentialsProvider = nil
	opt.CredentialsProviderContext = func(context.Context) (string, string, error) { return "", "", errNoHandshake }
	view := &briefView{client: client, made: now}
	view.life, view.cancel = context.WithTimeout(context.Background(), inlineBudget)
	p.view.Store(view)
	return view
}
