package capture

import (
	"context"
	"time"
)

// maxOwedBytes bounds the memory of tags that await their repeat. At the bound,
// new tags wait until repeats have been sent.
const maxOwedBytes = 48 << 20

// owe queues b's repeat. The caller holds mu.
func (p *Pipeline[T, P]) owe(b *batch[T, P], delay time.Duration) {
	if b.tags.Len() > 0 {
		b.due = time.Now().Add(delay)
	}
	b.seen, b.txns = nil, nil
	p.owed = append(p.owed, b)
	p.owedSize += b.bytes
}

func (p *Pipeline[T, P]) repeatLoop(ctx context.Context) error {
	for {
		due, err := p.nextDue(ctx)
		if err != nil {
			return err
		}
		if err := Sleep(ctx, time.Until(due)); err != nil {
			return err
		}
		merged, n := p.mergeDue()
		if err := p.engine.send(ctx, merged.tags); err != nil {
			return err
		}
		p.repeated(n)
	}
}

func (p *Pipeline[T, P]) nextDue(ctx context.Context) (time.Time, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.wait(ctx, func() bool { return len(p.owed) > 0 }); err != nil {
		return time.Time{}, err
	}
	return p.owed[0].due, nil
}

// mergeDue returns the first n owed batches as one.
func (p *Pipeline[T, P]) mergeDue() (merged *batch[T, P], n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	merged = &batch[T, P]{}
	for now := time.Now(); n < len(p.owed) && !p.owed[n].due.After(now) && !merged.full(); n++ {
		merged.add(&p.owed[n].tags)
	}
	return merged, n
}

func (p *Pipeline[T, P]) repeated(n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, b := range p.owed[:n] {
		p.owedSize -= b.bytes
		p.land(b)
	}
	clear(p.owed[:n])
	p.owed = p.owed[n:]
	p.changed.Broadcast()
}
