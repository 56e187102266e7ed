package read

import (
	"errors"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/event"
	"github.com/leasecache/leasecache/internal/fault"
	"github.com/leasecache/leasecache/internal/store"
)

// glances are a read's plain reads of groups and dependencies, one for each.
type glances struct {
	of      map[store.Target]*store.Glance
	pending []store.Op
	exact   bool // some key of the read must be fresh
}

func (g *glances) want(links []store.Link) {
	for i := range links {
		if t := links[i].Target; g.of[t] == nil {
			if g.of == nil {
				g.of = make(map[store.Target]*store.Glance, len(links))
			}
			g.of[t] = &store.Glance{Target: t, Exact: g.exact}
			g.pending = append(g.pending, g.of[t])
		}
	}
}

// unsent appends those that have yet to be sent to ops.
func (g *glances) unsent(ops []store.Op) []store.Op {
	ops, g.pending = append(ops, g.pending...), nil
	return ops
}

// vet judges the offers at stepVet, once Redis has been asked about their links.
func (r *read) vet() error {
	if err := r.checkLinks(); err != nil {
		return err
	}
	for s := range r.at(stepVet) {
		// The reply may have been the first from a new primary, which lacks a tag that the last one took.
		if o := &s.offer; (o.route == fromEntry || o.route == fromOther) && r.rd.owesAny(s.key, o.Meta.Links) {
			if err := r.outage(s, errOwed(s.key)); err != nil {
				return err
			}
		} else if err := r.rule(s, r.rd.judge(&r.Request, s.key, s.fam, &s.offer, s)); err != nil {
			return err
		}
	}
	return nil
}

// checkLinks sets the state of each offer's links. A glance confirms a current link,
// also one from before the entry was read: no token is current twice, and all that
// matters is that it was current after the caller arrived. Any other link takes a
// second question.
func (r *read) checkLinks() error {
	var linked []*slot
	for s := range r.at(stepVet) {
		if !s.needsLinks() {
			continue
		}
		// Debts come first: one that is paid while the glance is away may land after it.
		if !r.rd.owesAny(s.key, s.offer.Meta.Links) {
			linked = append(linked, s)
			r.glances.want(s.offer.Meta.Links)
		} else if err := r.outage(s, errOwed(s.key)); err != nil {
			return err
		}
	}
	err := r.rd.Store.Run(r.Ctx, r.glances.unsent(nil)...)
	seen := r.glances.of
	if r.glances.of = nil; err != nil {
		return err
	}

	var standings map[store.Link]*store.Standing
	var ops []store.Op
	for _, s := range linked {
		for _, l := range s.offer.Meta.Links {
			switch g := seen[l.Target]; {
			case errors.Is(g.Err, fault.ErrWrongType):
				s.offer.links = linksEnded
			case g.Err != nil:
				err = g.Err
			case g.Confirms(l.Token):
			case s.fresh && g.Refutes(l.Token):
				s.offer.links = max(s.offer.links, linksLapsed) // for all that this reader needs to know
			case standings[l] == nil:
				if standings == nil {
					standings = map[store.Link]*store.Standing{}
				}
				standings[l] = &store.Standing{Outcome: store.Outcome{History: g.History}, Link: l}
				ops = append(ops, standings[l])
			}
		}
		if err != nil {
			if err = r.outage(s, err); err != nil {
				return err
			}
		}
	}
	if err := r.rd.Store.Run(r.Ctx, ops...); err != nil || ops == nil {
		return err
	}
	for _, s := range linked {
		if err := r.weighStandings(s, standings); err != nil {
			return err
		}
	}
	return nil
}

func (r *read) weighStandings(s *slot, standings map[store.Link]*store.Standing) error {
	now := clock.Mono()
	for _, l := range s.offer.Meta.Links {
		switch st := standings[l]; {
		case s.step != stepVet || st == nil || (st.Err == nil && st.Current):
		case st.Err != nil:
			return r.outage(s, st.Err)
		case s.offer.Absent || now >= min(st.StaleUntil, st.EndedAt+s.fam.Delay):
			s.offer.links = linksEnded
		default:
			s.offer.links, s.age = max(s.offer.links, linksLapsed), max(s.age, now-st.EndedAt)
		}
	}
	return nil
}

// rule moves a slot on by the ruling on its offer.
func (r *read) rule(s *slot, ruled ruling) error {
	switch o := &s.offer; {
	case ruled == take:
		r.accept(s)
	case ruled == oldVersion:
		return r.awaitVersion(s)
	case o.route == fromShared:
		s.groups = o.Meta.Links
		s.retry()
	default:
		if ruled == undecodable {
			r.rd.Events.Warn("leasecache: reloading an entry that does not decode", "key", fault.Brief(s.key))
		}
		s.refusal = store.Refusal{Reason: store.Unusable, Fill: o.Fill}
		switch {
		case o.route == fromOther:
			s.refusal = store.Refusal{Reason: store.BadOther}
		case o.stale:
			s.refusal = store.Refusal{Reason: store.OnlyFresh}
		case ruled == outdated && o.links != linksEnded:
			s.refusal.Reason = store.Outdated
		}
		if s.step, s.rounds = stepAcquire, s.rounds+1; s.rounds > maxRounds { // others keep filling it with what this reader cannot take
			s.step, s.bypass.Fence, s.bypass.Alone = stepBypass, true, true
		}
	}
	return nil
}

// accept serves a slot's offer.
func (r *read) accept(s *slot) {
	o := &s.offer
	if o.links == linksLapsed { // the refresh has the entry tagged
		if !o.stale {
			s.due, s.refusal = true, store.Refusal{Reason: store.Outdated, Fill: o.Fill}
		}
		o.stale, s.source = true, source{}
	}
	switch {
	case o.route == fromOwn || o.route == fromShared:
	case o.stale:
		r.rd.Events.Emit(r.Ctx, event.StaleHit, s.fam, s.key, s.age)
	case !s.missed:
		r.rd.hit(&r.Request, event.Hit, s.fam, s.key, o.Answer)
	}
	r.hint(s)
	if r.stamp != 0 && s.fam.Local != nil && s.copyUntil > 0 && !r.rd.owesAny(s.key, o.Meta.Links) {
		r.keepCopy(s, s.copyUntil)
	}
	if s.due {
		r.due = append(r.due, s)
	}
	r.finish(s)
}

func (r *read) keepCopy(s *slot, until time.Duration) {
	entry := s.offer.Entry
	if s.offer.route == fromOwn {
		entry.Value = string([]byte(entry.Value)) // it may be a slice of something far larger
	}
	r.rd.Tier.Keep(s.key, entry, r.stamp, until)
}

// hint remembers the links that the next read of the key cannot know by itself.
func (r *read) hint(s *slot) {
	switch m, known := s.offer.Meta, s.lookup.Known; {
	case m == known:
	case len(m.Links) > len(r.Groups):
		r.rd.hints.Put(s.key, m, m.Size())
	case known != nil:
		r.rd.hints.Forget(s.key)
	}
}

func (rd *Reader) owesAny(key string, links []store.Link) bool {
	if rd.Debts.Len() == 0 {
		return false
	}
	for i := range links {
		if rd.Debts.Owes(links[i].Target) {
			return true
		}
	}
	return rd.Debts.Owes(store.Target{Name: key})
}
