package leasecache

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/lithammer/shortuuid/v4"

	"github.com/leasecache/leasecache/internal/clock"
)

// Audit configures [WithAudit].
type Audit struct {
	// Share is the share of fresh hits to check: above 0, and at most 1.
	Share float64
	// PerSecond is the most checks that start in a second. A check is one load,
	// and a second if the first differs. The default is 1.
	PerSecond float64
	// Grace is how long a tag may take to follow its commit, outbox and CDC lag
	// included. The default is 10 s.
	Grace time.Duration
	// OnMismatch, if set, is called with the key of each entry that was found
	// stale, after the attempt to repair it.
	OnMismatch func(key string)
}

// WithAudit looks for writes that nobody tagged. It runs the loader of sampled
// hits in the background. If the result differs from the entry, still differs
// after the grace period, and the entry has not been tagged or filled meanwhile,
// the entry is counted, logged and tagged. The loader must return the same bytes
// for the same row. Families that inherit the option share its rate; the zero
// Audit turns it off for one. The default is off.
func WithAudit(a Audit) Option {
	off := a.Share == 0 && a.PerSecond == 0 && a.Grace == 0 && a.OnMismatch == nil
	ok := a.Share > 0 && a.Share <= 1 && a.PerSecond >= 0 && spanOrZero(a.Grace)
	shown := fmt.Sprintf("Share %v, PerSecond %v, Grace %v", a.Share, a.PerSecond, a.Grace)
	bound := "Share must be above 0 and at most 1, PerSecond must not be negative, and Grace " + spanOrZeroBound
	return option("WithAudit", shown, off || ok, bound, func(cfg *config) {
		if cfg.audit = nil; off {
			return
		}
		cfg.audit = &auditor{Audit: a, interval: time.Second, checking: map[string]struct{}{}}
		if a.PerSecond > 0 {
			cfg.audit.interval = time.Duration(min(float64(time.Second)/a.PerSecond, float64(maxSetting)))
		}
		if a.Grace == 0 {
			cfg.audit.Grace = 10 * time.Second
		}
	})
}

// maxAudits bounds the checks that are under way, most of them in their grace period.
const maxAudits = 1024

type auditor struct {
	Audit
	interval time.Duration

	mu       sync.Mutex
	next     time.Duration
	checking map[string]struct{}
}

func (a *auditor) begin(key string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := clock.Mono()
	if _, running := a.checking[key]; running || now < a.next || len(a.checking) >= maxAudits {
		return false
	}
	a.next, a.checking[key] = now+a.interval, struct{}{}
	return true
}

func (a *auditor) end(key string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.checking, key)
}

// sample may start a check of a fresh hit.
func (c *Client) sample(q *request, fam *family, key string, hit answer) {
	if rand.Float64() >= fam.audit.Share || !fam.audit.begin(key) {
		return
	}
	f := &flight{request: *q, c: c, background: true, items: []item{{answer: hit, key: key, fam: fam}}}
	c.loaders.Go(func() {
		defer fam.audit.end(key)
		c.audit(f)
	})
}

// audit checks the hit in f's one item. The entry is marked before the first
// load, so a mark that has survived proves that no tag came in all that time. A
// correct write that the first load saw would have had the whole grace period.
func (c *Client) audit(f *flight) {
	it := &f.items[0]
	valueDigest := digest(it.value, it.absent)
	mark, err := c.store.auditMark(c.life, it.key, valueDigest, shortuuid.New())
	if err != nil || mark == "" {
		return
	}
	differs := c.differs(f)
	c.emit(f.ctx, EventAudit, it.fam, it.key, 0)
	if !differs {
		return
	}
	select {
	case <-c.life.Done():
		return
	case <-time.After(it.fam.audit.Grace):
	}
	untagged := func() bool {
		if c.currentMode() != ModeNormal || !c.servedAsFresh(it) {
			return false
		}
		now, err := c.store.auditMark(c.life, it.key, valueDigest, "")
		return err == nil && now == mark
	}
	if !untagged() || !c.differs(f) || !untagged() {
		return
	}

	err = c.invalidate(c.life, []change{c.newChange(target{name: it.key})})
	c.log.ErrorContext(f.ctx, "leasecache: audit found a stale entry that nobody tagged", "key", brief(it.key), "repaired", err == nil)
	c.emit(f.ctx, EventAuditMismatch, it.fam, it.key, 0)
	if report := it.fam.audit.OnMismatch; report != nil {
		defer func() {
			if recovered := recover(); recovered != nil {
				c.log.Error("leasecache: Audit.OnMismatch panicked", "key", brief(it.key), "panic", recovered)
			}
		}()
		report(it.key)
	}
}

// differs reports whether the loader succeeds with something other than the hit.
func (c *Client) differs(f *flight) (differs bool) {
	it := &f.items[0]
	l := c.newLoad(f, it.fam.loadTimeout)
	defer l.release()
	l.call(func(err error) {
		if err != nil {
			return
		}
		found, _, v := l.result(it)
		if differs = found != it.answer; differs && v.set {
			info, err := c.store.inspect(c.life, it.key)
			differs = err == nil && (!info.HasVersion || v.n >= info.Version) // or else the replica lags
		}
	})
	return differs
}

// servedAsFresh covers the tags that leave no trace in the entry: those of its
// groups, and those that this process still owes.
func (c *Client) servedAsFresh(it *item) bool {
	reply, err := c.store.one(c.life, readCall(it.key))
	seen, fresh := parseRead(reply)
	if err != nil || !fresh || seen.meta.epoch < c.epoch.Load() || c.queue.owesKey(it.key) {
		return false
	}
	r := &read{c: c, request: request{ctx: c.life}}
	r.slots = []slot{{key: it.key, fam: it.fam, step: stepVet, seen: seen, missed: true}}
	return r.vetGroups() == nil && r.slots[0].step == stepVet
}
