package leasecache

import (
	"context"
	"fmt"
	"maps"
	"slices"
)

// Strong makes one call a strong read in an eventual family, for example to read
// what the same request has just written and tagged.
func Strong() FetchOption { return FetchOption{strong: true} }

// SetStrongConsistency turns strong mode on or off for the family with this
// prefix, creating the family if need be; "" is the default family. Families
// below it follow unless they have a setting of their own. Reads that start
// after it returns obey it.
func (c *Client) SetStrongConsistency(prefix string, on bool) error {
	if err := c.usable(context.Background()); err != nil {
		return err
	}
	if len(prefix) > maxKeySize {
		return fmt.Errorf("%w: prefix %q is longer than any key", ErrInvalidArgument, brief(prefix))
	}
	c.settings.Lock()
	defer c.settings.Unlock()

	old := *c.families.Load()
	changed := old.of(prefix).child(prefix)
	changed.strong, changed.ownStrong = on, true
	all := map[string]family{}
	for _, f := range old {
		all[f.prefix] = *f
	}
	all[prefix] = changed

	var table familyTable
	for _, p := range slices.SortedFunc(maps.Keys(all), byLength) {
		f := all[p]
		if p != "" && !f.ownStrong {
			f.strong = table.of(p).strong
		}
		table = slices.Insert(table, 0, &f)
	}
	c.families.Store(&table)
	c.tier.poke()
	return nil
}

// mayUse decides whether a caller may take the result of a load that has
// finished in this process.
//
// The danger is joining an older load: A loads v1, a writer commits v2 and tags,
// and B arrives and is handed v1. So B needs evidence, from after its arrival,
// that the value was current. Without it B goes round again, and the next load
// it meets will have begun after it arrived.
func (r *read) mayUse(s *slot, f *flight, it *item) bool {
	if s.strong && (it.verdict == verdictRefused || (it.lease == "" && s.bypass.fence && !it.bypass.fence)) {
		return false // nothing was fenced
	}
	if f.started > r.arrived {
		return true
	}
	if len(f.groups)+len(r.groups) > 0 || f.epoch < r.c.epoch.Load() {
		return false // neither revokes a lease
	}
	switch it.verdict {
	case verdictStored, verdictSkipped, verdictSame:
		// B saw the lease held, and Redis honoured it after that.
		if it.lease != "" && it.lease == s.holder {
			return true
		}
		return it.verdict == verdictSame && !s.strong
	case verdictUnknown:
		return !s.strong && r.arrived-f.started < s.fam.delay
	default:
		// Without a lease a refusal says nothing; a tag from this process would
		// have hidden the load from B.
		return it.lease == "" && !s.strong && r.arrived-f.started < s.fam.delay
	}
}
