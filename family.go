package leasecache

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// A family holds the settings of the keys with one prefix. It does not change
// once it is in a familyTable.
type family struct {
	prefix        string
	strong        bool
	ownStrong     bool // strong was set here, not inherited
	delay         time.Duration
	lockExpire    time.Duration
	loadTimeout   time.Duration
	emptyExpire   time.Duration
	jitter        float64
	maxWait       time.Duration
	maxValueSize  int
	fallback      bool
	refreshAhead  float64
	staleIfError  time.Duration
	softTimeout   time.Duration
	versionMemory time.Duration
	local         *localBudget
	audit         *auditor
}

// A familyTable lists the families, longest prefix first. The last is the
// default family, whose prefix is empty.
type familyTable []*family

func (t familyTable) of(key string) *family {
	last := len(t) - 1
	for _, f := range t[:last] {
		if strings.HasPrefix(key, f.prefix) {
			return f
		}
	}
	return t[last]
}

func (c *Client) familyOf(key string) *family { return c.families.Load().of(key) }

func byLength(a, b string) int { return len(a) - len(b) }

// configure applies the client's options and then each family's, parents first.
func configure(opts []Option) (*config, *familyTable, error) {
	cfg := defaults()
	if err := cfg.apply(opts); err != nil {
		return nil, nil, err
	}
	cfg.familyOptions[""] = append([]Option{}, cfg.familyOptions[""]...)
	var table familyTable
	for _, prefix := range slices.SortedFunc(maps.Keys(cfg.familyOptions), byLength) {
		sub := &config{family: cfg.family, inFamily: true}
		if prefix != "" {
			sub.family = table.of(prefix).child(prefix)
		}
		err := sub.apply(cfg.familyOptions[prefix])
		if err == nil && sub.softTimeout > 0 && sub.staleIfError == 0 && (prefix == "" || sub.softTimeout != table.of(prefix).softTimeout) {
			err = fmt.Errorf("%w: WithSoftTimeout(%v) needs WithStaleIfError", ErrInvalidOption, sub.softTimeout)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("%w, in family %q", err, brief(prefix))
		}
		table = slices.Insert(table, 0, &sub.family)
	}
	return cfg, &table, nil
}

func (f *family) child(prefix string) family {
	child := *f
	child.prefix, child.ownStrong = prefix, false
	return child
}

// A lifetime says how long a value is kept.
type lifetime struct {
	fresh     time.Duration // 0: it is not stored
	refreshIn time.Duration // 0: no refresh ahead
	grace     time.Duration // kept this much longer, for when the loader fails
}

func (f *family) lifetime(ttl time.Duration) lifetime {
	if ttl == 0 {
		return lifetime{}
	}
	l := lifetime{fresh: max(ttl-time.Duration(f.jitter*rand.Float64()*float64(ttl)), time.Millisecond)}
	if f.strong {
		return l
	}
	l.grace = f.staleIfError
	if f.refreshAhead > 0 {
		l.refreshIn = max(l.fresh-time.Duration(f.refreshAhead*float64(l.fresh)), time.Millisecond)
	}
	return l
}

// local returns how long a local copy may be served: hits must reach Redis
// again in time to start the refresh ahead.
func (l lifetime) local() time.Duration {
	if l.refreshIn > 0 {
		return l.refreshIn
	}
	return l.fresh
}

// ttlFor applies WithEmptyExpire.
func (f *family) ttlFor(value string, ttl time.Duration) time.Duration {
	if value == "" {
		return min(ttl, f.emptyExpire)
	}
	return ttl
}
