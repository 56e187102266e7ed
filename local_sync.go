package leasecache

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lithammer/shortuuid/v4"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
	"github.com/leasecache/leasecache/internal/record"
)

// These are part of the protocol between processes.
const (
	// quietFor is how long a writer relies on having seen no beacon. A tier
	// waits longer than that after it has lit one.
	quietFor = 200 * time.Millisecond
	warmUp   = quietFor + quietFor/8

	tierLinger    = time.Minute // how long the beacons and the log outlive the last tier
	maxLogRecords = 32768
	maxLogBytes   = 8 << 20
)

const (
	syncsPerLease = 4
	fastSync      = 10 * time.Millisecond // without messages, or while the log fills quickly
	busyLog       = maxLogRecords / 32

	intentLife = 10 * time.Second
	maxIntents = 1024
)

type syncState struct {
	families *familyTable // as last sent to Redis; nil while not a member
	joins    int
	name     string
	strong   string
	position logPosition
	beacons  string
	beaconAt time.Duration // when they were last lit
	warmAt   time.Duration
	intents  map[string]intent
}

// A logPosition is the last record applied. Its text is kept, because a failover
// can give its number to another.
type logPosition struct {
	log    string
	index  int64
	record string
}

// An intent is a writer's notice that it is about to tag. Until the record that
// says it has, the keys are dropped at every sync, in case it died in between.
type intent struct {
	record.Record
	until time.Duration
}

// poke asks for a sync now.
func (t *tier) poke() {
	if t != nil {
		nudge(t.poked)
	}
}

func (t *tier) run() {
	for {
		var next <-chan time.Time
		t.syncing.Lock()
		if t.c.currentMode() == ModeNormal {
			t.listener.Start(t.c.life)
			next = time.After(t.sync())
		} else {
			t.leave()
		}
		t.syncing.Unlock()

		select {
		case <-next:
		case <-t.poked:
		case <-t.c.life.Done():
			t.awaitLeave()
			for _, cache := range t.caches {
				cache.Close()
			}
			return
		}
	}
}

// awaitLeave returns once the tier has given its lease back.
func (t *tier) awaitLeave() {
	if t != nil {
		t.syncing.Lock()
		defer t.syncing.Unlock()
		t.leave()
	}
}

// leave stops serving, and only then tells writers not to wait.
func (t *tier) leave() {
	t.listener.Stop()
	if t.families != nil {
		t.permit.Store(&permit{})
		t.c.store.tell([]pipe.Call{syncCall(t.name, 0, "", t.position, "")})
		t.families = nil
	}
}

// sync renews the local lease, and returns when to do so again. The lease counts
// from before the round trip and is used only after every record in the reply
// has been applied. So a writer whose record was not in it need wait no longer
// than the lease that Redis shows.
func (t *tier) sync() time.Duration {
	var calls []pipe.Call
	if families := t.c.families.Load(); families != t.families {
		if t.families != nil {
			t.permit.Store(&permit{})
			calls = append(calls, syncCall(t.name, 0, "", t.position, ""))
		}
		// A new name, so that a delayed renewal cannot bring the old families back.
		t.joins++
		t.families, t.name, t.strong = families, t.c.id+"."+strconv.Itoa(t.joins), encodeStrong(*families)
	}
	interval := t.lease / syncsPerLease
	sent, id := clock.Mono(), shortuuid.New()
	own := len(calls)
	calls = append(calls, syncCall(t.name, t.lease, t.strong, t.position, id))
	lighting := sent-t.beaconAt >= interval/2 || t.beacons == ""
	if lighting {
		for _, key := range beaconKeys {
			calls = append(calls, beaconCall(key, id))
		}
	}
	t.c.store.tell(calls)

	if i := slices.IndexFunc(calls[own:], func(call pipe.Call) bool { return call.Err != nil }); i >= 0 {
		t.c.warn("leasecache: the local tier cannot renew its lease", "error", t.c.store.explain(calls[own+i].Key, calls[own+i].Err))
		if i == 0 {
			return interval / 2
		}
		// Only a beacon failed. The log still lists this process, so it keeps up,
		// for the sake of the writers who wait for it.
		t.permit.Store(&permit{})
		if _, missed := t.catchUp(parseSync(calls[own].Reply)); missed || !t.listener.Live() {
			return min(fastSync, interval)
		}
		return interval / 2
	}
	if lighting {
		var beacons strings.Builder
		for _, call := range calls[own+1:] {
			beacons.WriteString(asText(call.Reply))
		}
		if t.beaconAt = sent; beacons.String() != t.beacons {
			// Redis has lost data or been replaced, and writers may think there is no tier.
			if t.permit.Store(&permit{}); t.beacons != "" {
				t.lost()
			}
			t.beacons, t.warmAt = beacons.String(), clock.Mono()+warmUp
		}
	}
	log := t.position.log
	applied, missed := t.catchUp(parseSync(calls[own].Reply))
	if log != t.position.log && !lighting { // the beacons may have gone with the log
		t.permit.Store(&permit{})
		t.beaconAt -= interval
		return 0
	}

	if sent < t.warmAt {
		return min(interval, t.warmAt-clock.Mono())
	}
	// The margin covers clocks that run at different rates.
	t.permit.Store(&permit{until: t.beaconAt + t.lease - t.lease/10, families: t.families})
	if missed || applied > busyLog || !t.listener.Live() {
		return min(fastSync, interval) // writers are waiting for the next sync to report the position
	}
	return t.beaconAt + interval - clock.Mono()
}

// catchUp applies the log. missed says that a record had not come as a message.
func (t *tier) catchUp(end logPosition, continuous bool, records []string) (applied int, missed bool) {
	t.mu.Lock()
	pushed := t.pushed
	t.pushed = map[string]struct{}{}
	t.mu.Unlock()

	from := t.position
	t.position = end
	if continuous && from.index > 0 {
		continuous, records = records[0] == from.record, records[1:]
	}
	if !continuous {
		if from.log != "" {
			t.lost()
		}
		return 0, true
	}
	if t.intents == nil {
		t.intents = map[string]intent{}
	}
	now := clock.Mono()
	for _, text := range records {
		rec := record.Decode(text)
		if rec.Intent {
			t.intents[rec.ID] = intent{rec, now + intentLife}
			continue
		}
		delete(t.intents, rec.ID)
		if _, done := pushed[rec.ID]; !done {
			t.apply(&rec)
			missed = true
		}
	}
	if len(t.intents) > maxIntents {
		t.intents = map[string]intent{"": {record.Record{All: true}, now + intentLife}}
	}
	for id, in := range t.intents {
		if t.apply(&in.Record); now > in.until {
			delete(t.intents, id)
		}
	}
	return len(records), missed
}

// apply drops what rec names, and reports whether its writer waits for that.
func (t *tier) apply(rec *record.Record) (awaited bool) {
	if rec.All {
		t.lost()
		return true
	}
	for _, key := range rec.Keys {
		awaited = t.drop(target{name: key}) || awaited
	}
	for _, group := range rec.Groups {
		awaited = t.drop(target{name: group, group: true}) || awaited
	}
	return awaited
}

// receive is the quick way that a record arrives. The log is the sure way.
func (t *tier) receive(text string) {
	rec := record.Decode(text)
	// Its own writer has dropped the copies already, and does not wait for itself.
	if rec.Writer != t.c.id && t.apply(&rec) && rec.Writer != "" {
		t.c.store.pipe.Start([]pipe.Call{ackCall(rec.Writer, rec.ID, t.c.id)}, false)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if rec.ID != "" && len(t.pushed) < maxLogRecords {
		t.pushed[strings.Clone(rec.ID)] = struct{}{}
	}
}
