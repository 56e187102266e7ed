package leasecache

import (
	"net/url"
	"strconv"
	"strings"
)

// meta is what an entry records about its value. In Redis it is one field, in the
// syntax of a URL query, so that a hit reads it with the value at little cost.
// Most entries have none. Unknown names are ignored.
type meta struct {
	absent  bool // the loader returned ErrNotFound
	epoch   uint64
	expires int64 // Unix ms by Redis's clock; set when the key outlives the value
	refresh int64 // likewise: when a hit starts a refresh ahead
	groups  []membership
}

// A membership is a group and its generation when the value's load began.
type membership struct{ group, generation string }

// encode leaves out the times, which the script adds from its own clock.
func (m meta) encode() string {
	var parts []string
	if m.absent {
		parts = append(parts, "absent=1")
	}
	if m.epoch > 0 {
		parts = append(parts, "epoch="+strconv.FormatUint(m.epoch, 10))
	}
	for _, g := range m.groups {
		parts = append(parts, "group="+g.generation+":"+url.QueryEscape(g.group))
	}
	return strings.Join(parts, "&")
}

// parseMeta reads text, the meta field beside value. A number or a name that
// does not parse comes out as one that makes the entry less valid, not more.
func parseMeta(text, value string) (m meta) {
	for text != "" {
		var part string
		part, text, _ = strings.Cut(text, "&")
		switch name, arg, _ := strings.Cut(part, "="); name {
		case "absent":
			m.absent = value == "" // rockscache may have filled the entry since
		case "epoch":
			m.epoch, _ = strconv.ParseUint(arg, 10, 64)
		case "expires":
			m.expires, _ = strconv.ParseInt(arg, 10, 64)
		case "refresh":
			m.refresh, _ = strconv.ParseInt(arg, 10, 64)
		case "group":
			generation, escaped, _ := strings.Cut(arg, ":")
			group, _ := url.QueryUnescape(escaped)
			m.groups = append(m.groups, membership{group, generation})
		}
	}
	return m
}

func (m meta) groupNames() []string {
	var names []string
	for _, g := range m.groups {
		names = append(names, g.group)
	}
	return names
}
