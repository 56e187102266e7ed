package load

import (
	"slices"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/event"
	"github.com/leasecache/leasecache/internal/fault"
	"github.com/leasecache/leasecache/internal/settings"
	"github.com/leasecache/leasecache/internal/store"
)

// MaxLinks is the most groups and dependencies that a loader may gather for an
// entry. Each costs every hit a command.
const MaxLinks = 2048

// fill offers each result to Redis.
func (f *Flight) fill(c *Call) {
	said := &c.record
	for i := range f.items {
		it := &f.items[i]
		var ttl time.Duration
		it.Answer, ttl, it.Version = c.result(it)
		it.Meta, it.Stale, it.Unlinked = store.Plain, said.stale, said.unlinked
		if !said.unlinked && (it.Lease != "" || it.Bypass.Fence) && f.e.events.Fits(it.Family, it.Key, it.Value) {
			it.Life = it.Family.Lifetime(ttl, said.lifeLeft())
		}
	}
	if len(said.links) > MaxLinks {
		f.e.events.Warn("leasecache: not storing a value that has too many dependencies",
			"key", fault.Brief(f.items[0].Key), "limit", MaxLinks)
	}
	common := store.Plain
	if f.hasCommonMeta(c) || len(c.forKey) > 0 {
		common = f.link(c, said) // only then, since it outgrows a new goroutine's stack
	}
	f.Private = c.private.Load()
	f.Loaded.Store(true)
	if f.Private {
		f.release(c, true)
		return
	}

	fills, sent := make([]store.Fill, 0, len(f.items)), clock.Mono()
	encoded := common.Encode()
	for i := range f.items {
		it := &f.items[i]
		if it.Lease == "" && !it.Bypass.Fence {
			continue
		}
		fill := store.Fill{
			Key: it.Key, Owner: f.Owner, Lease: it.Lease, Family: it.Family, Role: store.Eventual,
			Answer: it.Answer, Meta: encoded, Life: it.Life, Version: it.Version,
		}
		if it.Fences {
			fill.Role = store.Strong
		} else if f.background {
			fill.Role = store.Refresh
		}
		if it.Meta != common {
			fill.Meta = it.Meta.Encode()
		}
		fills = append(fills, fill)
	}
	f.e.store.Finish(c, store.Each(nil, fills)...)
	for i := range fills {
		fill := &fills[i]
		if fill.Err != nil {
			f.e.events.Warn("leasecache: fill failed", "error", fill.Err)
			continue
		}
		it := f.Item(fill.Key)
		it.Verdict, it.Newest, it.SentAt = fill.Verdict, fill.Newest, sent
		if v := it.Verdict; it.Lease != "" && (v == store.Refused || v == store.Fenced || v == store.Old) {
			f.e.events.Emit(c, event.RefusedFill, it.Family, it.Key, 0)
		}
	}
}

// Joins returns the operations that learn the groups' generations. They must be
// answered, and given to Joined, before the loader starts.
func (f *Flight) Joins(groups []string, fam *settings.Family) []store.Join {
	joins := make([]store.Join, len(groups))
	for i, group := range groups {
		joins[i] = store.Join{Group: group, Keep: min(f.req.TTL, settings.Longest) + fam.LoadTimeout + fam.StaleIfError}
	}
	return joins
}

// Joined records the answers to Joins.
func (f *Flight) Joined(joins []store.Join) {
	for i := range joins {
		if j := &joins[i]; j.Err == nil {
			if f.joined == nil {
				f.joined = map[string]string{}
			}
			f.joined[j.Group] = j.Generation
			f.e.sawGeneration(j)
		}
	}
}

func (e *Engine) sawGeneration(j *store.Join) (since clock.Moment) {
	g, _ := e.generations.Get(j.Group)
	if g.token != j.Generation {
		g = generation{j.Generation, clock.Next()}
		e.generations.Put(j.Group, g, len(g.token))
	}
	return g.since
}

func (f *Flight) hasCommonMeta(c *Call) bool {
	return f.Epoch > 0 || f.req.Schema != "" || len(f.req.Groups)+len(c.links)+len(c.forAll.groups) > 0
}

// link gives each item its meta, and returns the one that most have in common.
//
// A group's link must have a generation from before the loader started, so that a
// tag at any time since outdates the result. For a group that the loader names, any
// that this process had seen by then will do. Without one the entry is outdated from
// the start, and tells its next reader which groups to join beforehand.
func (f *Flight) link(c *Call, said *record) (common *store.Meta) {
	common = store.Plain
	if f.hasCommonMeta(c) {
		common = &store.Meta{Epoch: f.Epoch, Schema: f.req.Schema, Links: said.links}
	}
	tokens := f.generationsFor(c)
	join := func(m *store.Meta, groups []string) {
		had := make(map[store.Link]bool, len(groups))
		for _, group := range groups {
			l := store.Link{Target: store.Target{Name: group, Group: true}, Token: tokens[group]}
			if l.Token == "" {
				l.Token = store.NoGeneration
			}
			if _, inherited := said.linked[l]; !inherited && !had[l] {
				m.Links, had[l] = append(m.Links, l), true
			}
		}
	}
	if groups := slices.Concat(f.req.Groups, c.forAll.groups); len(groups) > 0 {
		join(common, groups)
	}
	for i := range f.items {
		it := &f.items[i]
		it.Meta = common
		if groups := c.forKey[it.Key].groups; len(groups) > 0 {
			it.Meta = &store.Meta{Epoch: f.Epoch, Schema: f.req.Schema, Links: slices.Clone(common.Links)}
			join(it.Meta, groups)
		}
	}
	return common
}

// generationsFor returns the generations that the flight's groups had when its
// loader started, where that is known. It also makes the groups outlive the entries.
func (f *Flight) generationsFor(c *Call) map[string]string {
	groups := slices.Concat(f.req.Groups, c.forAll.groups)
	for _, in := range c.forKey {
		groups = append(groups, in.groups...)
	}
	if len(groups) == 0 {
		return nil
	}
	var keep time.Duration
	for i := range f.items {
		life := f.items[i].Life
		keep = max(keep, min(life.Fresh, settings.Longest)+life.Grace)
	}
	tokens := map[string]string{}
	var joins []store.Join
	slices.Sort(groups)
	for _, group := range slices.Compact(groups) {
		token, joined := f.joined[group]
		if tokens[group] = token; keep > 0 && (!joined || keep > min(f.req.TTL, settings.Longest)+f.items[0].Family.StaleIfError) {
			joins = append(joins, store.Join{Group: group, Keep: keep + time.Second})
		}
	}
	f.e.store.Finish(c, store.Each(nil, joins)...)
	for i := range joins {
		switch j := &joins[i]; {
		case j.Err != nil:
			f.e.events.Warn("leasecache: a value will not be served, since its group cannot be read", "error", j.Err)
		case f.e.sawGeneration(j) < f.Started && tokens[j.Group] == "":
			tokens[j.Group] = j.Generation
		}
	}
	return tokens
}
