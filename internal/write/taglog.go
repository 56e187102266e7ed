package write

import (
	"math"
	"slices"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/store"
)

const (
	maxLogged = 1 << 16 // tags that a log keeps, and at times a page more
	pageTags  = 1 << 10

	stillOpen = time.Duration(math.MaxInt64)
)

type loggedTag struct {
	store.Target
	version store.Version
	erase   bool
}

// A tagLog holds the newest tags. Every tag passes through one, so a tag costs it no
// allocation and no look at the clock, and leaves the collector no pointer to follow.
type tagLog struct {
	pages []tagPage // oldest first; none is empty
	size  int       // in tags
}

type tagPage struct {
	names    []byte // end to end
	tags     []packedTag
	closedAt time.Duration // on clock.Mono, so later than each of its tags
}

type packedTag struct {
	version      store.Version
	nameEnd      uint32
	group, erase bool
}

func (l *tagLog) add(tag loggedTag) {
	if len(l.pages) == 0 || l.last().closedAt != stillOpen {
		var old tagPage
		for len(l.pages) > 0 && l.size-len(l.pages[0].tags) >= maxLogged {
			old = l.pages[0]
			l.pages, l.size = slices.Delete(l.pages, 0, 1), l.size-len(old.tags)
		}
		l.pages = append(l.pages, tagPage{old.names[:0], old.tags[:0], stillOpen})
	}
	p := l.last()
	p.names = append(p.names, tag.Name...)
	p.tags = append(p.tags, packedTag{tag.version, uint32(len(p.names)), tag.Group, tag.erase})
	if l.size++; len(p.tags) == pageTags {
		l.turnPage()
	}
}

func (l *tagLog) last() *tagPage { return &l.pages[len(l.pages)-1] }

// turnPage dates the tags that have no date yet. The log must have a tag.
func (l *tagLog) turnPage() { l.last().closedAt = min(l.last().closedAt, clock.Mono()) }

// newest returns the last tag, which there must be.
func (l *tagLog) newest() loggedTag { return l.last().tag(len(l.last().tags) - 1) }

// cut removes the tags that are dated up to a time, and with stillOpen all.
func (l *tagLog) cut(upTo time.Duration) (old tagLog) {
	for _, p := range l.pages {
		if p.closedAt <= upTo {
			old.pages, old.size = append(old.pages, p), old.size+len(p.tags)
		}
	}
	l.pages, l.size = slices.Delete(l.pages, 0, len(old.pages)), l.size-old.size
	return old
}

func (l *tagLog) all(yield func(loggedTag) bool) {
	for _, p := range l.pages {
		for i := range p.tags {
			if !yield(p.tag(i)) {
				return
			}
		}
	}
}

func (p *tagPage) tag(i int) loggedTag {
	t, start := p.tags[i], uint32(0)
	if i > 0 {
		start = p.tags[i-1].nameEnd
	}
	return loggedTag{store.Target{Name: string(p.names[start:t.nameEnd]), Group: t.group}, t.version, t.erase}
}
