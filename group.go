package leasecache

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/leasecache/leasecache/internal/pipe"
)

// InGroups puts the entries that a fetch fills into groups, which
// [Client.TagGroups] can tag as a whole. Name the same groups wherever a key is
// fetched: a fetch reloads an entry that lacks one of its groups. A hit on an
// entry in groups costs a second round trip.
func InGroups(groups ...string) FetchOption { return FetchOption{groups: slices.Clone(groups)} }

// TagGroups is [Client.TagAsDeletedContext] for every entry in the groups, and
// every load of one that is in flight. Its cost does not depend on their size.
func (c *Client) TagGroups(ctx context.Context, groups ...string) error {
	return c.tagAll(ctx, groups, true)
}

// groupState is a group as Redis has it. A generation is its id and its count of
// tags; an entry is valid while the generations in its meta are current.
type groupState struct {
	id        string
	count     int64
	staleFrom int64 // counts from this one on were current until staleAt or later
	staleAt   int64
}

// judge reports whether generation is current, and if not, the earliest that it
// can have ended, or 0 if that is unknown.
func (g groupState) judge(generation string) (current bool, taggedAt int64) {
	id, number, _ := strings.Cut(generation, ".")
	count, err := strconv.ParseInt(number, 10, 64)
	switch {
	case err != nil || g.id == "" || id != g.id || count > g.count:
		return false, 0
	case count == g.count:
		return true, 0
	case count >= g.staleFrom:
		return false, g.staleAt
	}
	return false, 0
}

// joinGroups returns the groups' generations, and keeps the groups for at least
// keep. It runs before a load, so that a tag during the load outdates the result.
func (c *Client) joinGroups(groups []string, keep time.Duration) (joined []membership, ok bool) {
	calls := make([]pipe.Call, len(groups))
	for i, group := range groups {
		calls[i] = groupJoinCall(group, keep)
	}
	c.store.tell(calls)
	for i, call := range calls {
		if err := c.store.explain(call.Key, call.Err); err != nil {
			c.warn("leasecache: not storing a value whose group cannot be read", "error", err)
			return nil, false
		}
		joined = append(joined, membership{groups[i], asText(call.Reply)})
	}
	return joined, true
}

// vetGroups rejects the values at stepVet whose groups have been tagged.
func (r *read) vetGroups() error {
	var calls []pipe.Call
	var index map[string]int
	for s := range r.at(stepVet) {
		for _, m := range s.seen.meta.groups {
			if _, asked := index[m.group]; !asked {
				if index == nil {
					index = map[string]int{}
				}
				index[m.group] = len(calls)
				calls = append(calls, groupReadCall(m.group))
			}
		}
	}
	if len(calls)+len(r.groups) == 0 {
		return nil
	}
	if err := r.c.store.run(r.ctx, calls); err != nil {
		return err
	}
	for s := range r.at(stepVet) {
		if err := r.vetGroupsOf(s, calls, index); err != nil {
			return err
		}
	}
	return nil
}

func (r *read) vetGroupsOf(s *slot, calls []pipe.Call, index map[string]int) error {
	has := s.seen.meta.groups
	for _, want := range r.groups {
		if !slices.ContainsFunc(has, func(m membership) bool { return m.group == want }) {
			s.reject(0) // a tag of that group would have missed it
			return nil
		}
	}
	valid, earliest := true, int64(0)
	for _, m := range has {
		call := calls[index[m.group]]
		if r.c.queue.owesGroup(m.group) {
			return r.outage(s, errOwed(s.key))
		}
		if call.Err != nil {
			return r.outage(s, r.c.store.explain(call.Key, call.Err))
		}
		if current, taggedAt := parseGroup(call.Reply).judge(m.generation); !current && (valid || taggedAt < earliest) {
			valid, earliest = false, taggedAt
		}
	}
	// Redis serves a value as stale only within Delay of the tag time it was given.
	told := s.seen.stale && s.rejected != nil && s.rejected.meta == s.seen.rawMeta &&
		s.rejected.taggedAt <= earliest && s.rejected.digest == digest(s.seen.value, s.seen.meta.absent)
	if !valid && !told {
		s.reject(earliest)
	}
	return nil
}
