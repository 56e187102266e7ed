package write

import (
	"errors"
	"sync"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/event"
	"github.com/leasecache/leasecache/internal/fault"
	"github.com/leasecache/leasecache/internal/settings"
	"github.com/leasecache/leasecache/internal/store"
)

const (
	checkEvery = 500 * time.Millisecond
	safeAfter  = 15 * time.Second // a node that has its history this long after a tag has kept it
	forgetIn   = 5 * time.Minute  // if the node does not answer
)

// landed remembers recent tags, and sends them again if their node is replaced.
//
// Readers do not believe what a new primary has from the old one. But in a planned
// failover the old one takes tags for a moment longer, while readers already fill
// the new one with rows from before those writes.
type landed struct {
	w *Writer

	mu        sync.Mutex
	byHistory map[string]*tagLog // nil while nothing is watched
}

func (l *landed) note(changes []store.Change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range changes {
		ch := &changes[i]
		if ch.History == "" || (ch.Err != nil && !errors.Is(ch.Err, fault.ErrTooFewReplicas)) {
			continue
		}
		if l.byHistory == nil {
			l.byHistory = map[string]*tagLog{}
			l.w.client.Chores.Go(l.watch)
		}
		log := l.byHistory[ch.History]
		if log == nil {
			log = new(tagLog)
			l.byHistory[ch.History] = log
		}
		log.add(loggedTag{ch.Target, ch.Version, ch.Erase})
	}
}

func (l *landed) watch() {
	for client := l.w.client; ; {
		select {
		case <-client.Life.Done():
			return
		case <-l.w.store.HistoryChanged:
		case <-time.After(checkEvery):
		}
		var histories []string
		var nodes []store.Identify
		l.mu.Lock()
		for history, log := range l.byHistory {
			log.turnPage()
			histories, nodes = append(histories, history), append(nodes, store.Identify{Target: log.newest().Target})
		}
		if len(nodes) == 0 || client.Mode() == settings.Off {
			l.byHistory = nil
			l.mu.Unlock()
			return
		}
		l.mu.Unlock()

		asked := clock.Mono()
		if l.w.store.Run(client.Life, store.Each(nil, nodes)...) != nil {
			return
		}
		for i, history := range histories {
			switch node := &nodes[i]; {
			case node.Err != nil || node.History == "":
				l.take(history, asked-forgetIn)
			case node.History == history:
				l.take(history, asked-safeAfter)
			default:
				l.resend(l.take(history, stillOpen))
			}
		}
	}
}

// take removes tags that landed in a history up to a time.
func (l *landed) take(history string, upTo time.Duration) tagLog {
	l.mu.Lock()
	defer l.mu.Unlock()
	log := l.byHistory[history]
	taken := log.cut(upTo)
	if len(log.pages) == 0 {
		delete(l.byHistory, history)
	}
	return taken
}

func (l *landed) resend(log tagLog) {
	var changes []store.Change
	seen := map[loggedTag]bool{}
	for tag := range log.all {
		if !seen[tag] {
			seen[tag] = true
			ch := l.w.Tag(tag.Target)
			ch.Version, ch.Erase = tag.version, tag.erase
			changes = append(changes, ch)
		}
	}
	_ = l.w.settle(l.w.client.Life, changes, event.ResentTag) // one that fails is queued, or logged
}
