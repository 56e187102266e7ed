package leasecache

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lithammer/shortuuid/v4"
	"golang.org/x/sync/singleflight"

	"github.com/leasecache/leasecache/internal/bus"
	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
	"github.com/leasecache/leasecache/internal/record"
)

const (
	firstRollCall = 5 * time.Millisecond
	lastRollCall  = 40 * time.Millisecond
	subscribeWait = 100 * time.Millisecond
)

// The announcer tells local tiers about this client's tags. Every client has
// one, since any process may be using a tier. Where none is, it costs one EXISTS
// per quietFor.
type announcer struct {
	c          *Client
	inUse      atomic.Bool
	quietUntil atomic.Int64 // no tier serves before this clock.Mono
	checks     singleflight.Group
	listener   *bus.Listener

	mu      sync.Mutex
	waiting map[string]*acks // by record ID

	// If Redis loses the log, its members serve on until their leases end.
	log       string
	longest   time.Duration // the longest lease seen in it
	seenAt    time.Duration
	holdUntil atomic.Int64
}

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

func newAnnouncer(c *Client) *announcer {
	a := &announcer{c: c, waiting: map[string]*acks{}}
	a.listener = c.store.listener(ackPrefix+c.id, a.acknowledged, nil)
	return a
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

// tierInUse reports whether a tier may be serving now. It asks a beacon on the
// same node as key if there is one, so that a tag depends on no other node.
func (a *announcer) tierInUse(ctx context.Context, key string) (bool, error) {
	for now := clock.Mono(); !a.inUse.Load(); {
		if int64(now) < a.quietUntil.Load() {
			return false, nil
		}
		beacon := a.nearestBeacon(key)
		// A shared check may have been sent too early for this caller; the loop sees that.
		select {
		case result := <-a.checks.DoChan(beacon, func() (any, error) { return nil, a.check(beacon) }):
			if result.Err != nil {
				return false, result.Err
			}
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
	return true, nil
}

func (a *announcer) nearestBeacon(key string) string {
	home, _ := a.c.store.pipe.Node(key)
	best := beaconKeys[0]
	for _, beacon := range beaconKeys {
		if node, up := a.c.store.pipe.Node(beacon); up && node == home {
			return beacon
		} else if up {
			best = beacon
		}
	}
	return best
}

func (a *announcer) check(beacon string) error {
	sent := clock.Mono()
	reply, err := a.c.store.one(context.Background(), beaconCheckCall(beacon))
	switch {
	case err != nil:
	case parseYes(reply):
		a.inUse.Store(true)
	default:
		a.saw(roll{})
		a.quietUntil.Store(int64(sent + quietFor))
	}
	return err
}

// saw notes which log there is. If it is not the one that had members a moment
// ago, Redis has lost it, and nobody is left to say when they have stopped.
func (a *announcer) saw(r roll) {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := clock.Mono()
	if r.log != a.log {
		if a.longest > 0 && now-a.seenAt < tierLinger {
			a.holdUntil.Store(max(a.holdUntil.Load(), int64(now+a.longest)))
		}
		a.log, a.longest = r.log, 0
	}
	if a.seenAt = now; len(r.members) == 0 {
		a.longest = 0
	}
	for _, m := range r.members {
		// A live member has renewed within the last quarter of its lease.
		a.longest = max(a.longest, m.left*syncsPerLease/(syncsPerLease-1))
	}
}

// A notice is the announcement of one tag call.
type notice struct {
	a       *announcer
	changes []change
	rec     *record.Record // nil while no tier is known
}

func (a *announcer) prepare(ctx context.Context, changes []change, key string) notice {
	n := notice{a: a, changes: changes}
	if inUse, _ := a.tierInUse(ctx, key); inUse { // announce asks again, and reports a failure
		n.compose()
	}
	return n
}

func (n *notice) compose() {
	n.rec = &record.Record{ID: shortuuid.New(), Writer: n.a.c.id}
	for i := range n.changes {
		if ch := &n.changes[i]; ch.group {
			n.rec.Groups = append(n.rec.Groups, ch.name)
		} else {
			n.rec.Keys = append(n.rec.Keys, ch.name)
		}
	}
}

// intent gets the intent to the log ahead of calls: by returning it for the same
// pipeline if they all go to the log's node, or else by sending it now.
func (n *notice) intent(ctx context.Context, calls []pipe.Call) (pipe.Call, bool) {
	if n.rec == nil {
		return pipe.Call{}, false
	}
	rec, store := *n.rec, n.a.c.store
	rec.Intent = true
	call := announceCall(rec.Encode(), false)
	if node, _ := store.pipe.Node(logKey); len(calls) == 1 || !store.pipe.Sharded() {
		if home, _ := store.pipe.Node(calls[0].Key); home == node {
			return call, true
		}
	}
	_, _ = store.one(ctx, call) // if the log is out of reach, announce says so
	return pipe.Call{}, false
}

// announce follows the tags. It returns once each process with a strong copy has
// dropped it or has lost its lease. If the tags were not complete, the intent is
// left standing.
func (n *notice) announce(ctx context.Context, landed string, complete bool) error {
	a := n.a
	if n.rec == nil {
		inUse, err := a.tierInUse(ctx, landed)
		if err != nil {
			return err
		}
		if inUse {
			n.compose()
		}
	}
	if n.rec != nil {
		if !complete {
			n.rec.ID = shortuuid.New()
		}
		if err := a.publish(ctx, n.rec); err != nil {
			return err
		}
	}
	if hold := time.Duration(a.holdUntil.Load()); hold > 0 && hold > clock.Mono() {
		select {
		case <-time.After(hold - clock.Mono()):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (a *announcer) publish(ctx context.Context, rec *record.Record) error {
	if !a.listener.Live() && a.c.currentMode() != ModeOff {
		select {
		case <-a.listener.Start(a.c.life):
		case <-time.After(subscribeWait):
		case <-ctx.Done():
		}
	}
	w := &acks{changed: make(chan struct{}, 1)}
	a.mu.Lock()
	a.waiting[rec.ID] = w
	a.mu.Unlock()
	defer func() {
		a.mu.Lock()
		delete(a.waiting, rec.ID)
		a.mu.Unlock()
	}()

	reply, err := a.c.store.one(ctx, announceCall(rec.Encode(), true))
	r := parseRoll(reply)
	if r.log == "" && ctx.Err() == nil {
		a.inUse.Store(false) // the next tag asks a beacon again
	}
	if err != nil {
		return err
	}
	a.saw(r)
	a.expect(w, r, rec)
	return a.await(ctx, w, r)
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
