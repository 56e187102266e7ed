package leasecache

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/record"
)

// A roll is the log's list of processes that serve strong families locally.
type roll struct {
	log     string
	last    int64
	members []member
}

type member struct {
	name     string // process, a dot, and a number
	left     time.Duration
	position int64
	families string // see encodeStrong
}

type acks struct {
	pending map[string]time.Duration // process to the end of its lease
	early   []string                 // heard from before the roll came back
	changed chan struct{}
}

// encodeStrong lists the families, longest prefix first, as "+" and the prefix if
// writers must wait for it and "-" if not. It is empty if they need wait for none.
func encodeStrong(families familyTable) string {
	var parts []string
	awaited := false
	for _, f := range families {
		sign := "-"
		if f.strong && f.local != nil {
			sign, awaited = "+", true
		}
		parts = append(parts, sign+url.QueryEscape(f.prefix))
	}
	if !awaited {
		return ""
	}
	return strings.Join(parts, ",")
}

// awaits reports whether a member with these families must drop what rec names
// before its writer may return.
func awaits(families string, rec *record.Record) bool {
	if len(rec.Groups) > 0 {
		return true
	}
	var table familyTable
	for part := range strings.SplitSeq(families, ",") {
		prefix, err := url.QueryUnescape(part[min(1, len(part)):])
		if err != nil {
			return true
		}
		table = append(table, &family{prefix: prefix, strong: !strings.HasPrefix(part, "-")})
	}
	return slices.ContainsFunc(rec.Keys, func(key string) bool { return table.of(key).strong })
}

func (m member) process() string { process, _, _ := strings.Cut(m.name, "."); return process }

func (a *announcer) expect(w *acks, r roll, rec *record.Record) {
	now := clock.Mono()
	pending := make(map[string]time.Duration, len(r.members))
	decided := map[string]bool{}
	for _, m := range r.members {
		if _, ok := decided[m.families]; !ok {
			decided[m.families] = awaits(m.families, rec)
		}
		if process := m.process(); decided[m.families] && process != a.c.id {
			pending[process] = max(pending[process], now+m.left)
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, process := range w.early {
		delete(pending, process)
	}
	w.pending = pending
}

// await waits for acknowledgements. In case those are lost or forbidden, it also
// reads the members' positions now and then.
func (a *announcer) await(ctx context.Context, w *acks, announced roll) error {
	for pause := firstRollCall; ; pause = min(2*pause, lastRollCall) {
		a.mu.Lock()
		var last time.Duration
		for _, until := range w.pending {
			last = max(last, until)
		}
		a.mu.Unlock()
		left := last - clock.Mono()
		if left <= 0 {
			return nil
		}
		select {
		case <-w.changed:
			continue
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(min(pause, left)):
		}
		if left <= pause {
			continue
		}
		bounded, cancel := context.WithTimeout(ctx, left-pause)
		reply, _ := a.c.store.one(bounded, announceCall("", false)) // without a roll, the leases are waited out
		cancel()
		if r := parseRoll(reply); r.log == announced.log && r.last >= announced.last {
			a.mu.Lock()
			for process := range w.pending {
				if !slices.ContainsFunc(r.members, func(m member) bool { return m.process() == process && m.position < announced.last }) {
					delete(w.pending, process)
				}
			}
			a.mu.Unlock()
		}
	}
}

func (a *announcer) acknowledged(payload string) {
	id, process := parseAck(payload)
	a.mu.Lock()
	defer a.mu.Unlock()
	switch w := a.waiting[id]; {
	case w == nil:
	case w.pending == nil:
		w.early = append(w.early, process)
	default:
		if delete(w.pending, process); len(w.pending) == 0 {
			nudge(w.changed)
		}
	}
}
