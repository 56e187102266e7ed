package store

import (
	"strconv"
	"strings"
	"time"

	"github.com/leasecache/leasecache/internal/bus"
	"github.com/leasecache/leasecache/internal/pipe"
)

// These are part of the protocol between processes.
const (
	// TierLinger is how long the beacons and the log outlive the last tier.
	TierLinger = time.Minute
	// MaxLogRecords bounds the log.
	MaxLogRecords = 32768
	maxLogBytes   = 8 << 20
)

// Beacons fall one in each sixteenth of the cluster's slots, so that nearly every
// primary has one.
var Beacons = func() (names []string) {
	for tag := range strings.FieldsSeq("18 3 65 157 19 2 64 141 111 23 70 49 107 0 66 48") {
		names = append(names, "beacon:{"+tag+"}")
	}
	return names
}()

// NearestBeacon returns a beacon on the same node as t if there is one, or else on
// a node that is up.
func (s *Store) NearestBeacon(t Target) string {
	home, best := s.Node(t), Beacons[0]
	for _, beacon := range Beacons {
		if node, up := s.pipe.Node(s.own(beacon)); up && node == home {
			return beacon
		} else if up {
			best = beacon
		}
	}
	return best
}

// WithLog reports whether changes are sure to go in one pipeline with a record
// that is sent just before them.
func (s *Store) WithLog(changes []Change) bool {
	node, _ := s.pipe.Node(s.own("log"))
	return (len(changes) == 1 || !s.pipe.Sharded()) && s.Node(changes[0].Target) == node
}

// CheckBeacon asks whether a local tier is in use.
type CheckBeacon struct {
	Outcome
	Beacon string

	Lit bool
}

func (c *CheckBeacon) call(s *Store) pipe.Call {
	key := s.own(c.Beacon)
	return pipe.Call{Key: key, Args: []any{"exists", key}}
}

func (c *CheckBeacon) parse(reply any) error {
	n, err := as[int64](reply)
	c.Lit = n == 1
	return err
}

// LightBeacon says that a local tier is in use.
type LightBeacon struct {
	Outcome
	Beacon, NewID string

	Name string // changes when the beacon's node loses its data or is replaced
}

func (l *LightBeacon) call(s *Store) pipe.Call {
	call := s.scripts.beacon.Call(s.own(l.Beacon), l.NewID, ms(TierLinger))
	call.Ask = true
	return call
}

func (l *LightBeacon) parse(reply any) error {
	id, err := as[string](reply)
	l.Name = id + l.History
	return err
}

// Members is the log's list of the processes that serve copies.
type Members struct {
	Log  string // "" if there is no log
	Last int64
	List []Member
}

// A Member is one of them.
type Member struct {
	Name     string // process, a dot, and a number
	Left     time.Duration
	Position int64
	Families string // its strong ones, or ""
}

// Announce appends Record to the log, if it is set. Unless that is an intent, it
// also publishes it and lists the members.
type Announce struct {
	Outcome
	Record string
	Intent bool

	Members
}

func (a *Announce) call(s *Store) (call pipe.Call) {
	if a.Intent {
		return s.scripts.announce.Call(s.own("log"), "", a.Record, false, MaxLogRecords, maxLogBytes)
	}
	a.checking(&call, s, s.scripts.announce, s.own("log"), a.Record, true, MaxLogRecords, maxLogBytes)
	return call
}

func (a *Announce) parse(reply any) error {
	r := fields(reply, 0)
	if len(r.rest) == 0 {
		return r.err
	}
	a.Members = Members{Log: r.text(), Last: r.int()}
	now := r.int()
	for line := range strings.Lines(r.text() + r.text()) {
		words := append(strings.Fields(line), "")
		if len(words) < 4 {
			return errShape
		}
		until, _ := strconv.ParseInt(words[1], 10, 64)
		position, _ := strconv.ParseInt(words[2], 10, 64)
		if until > now {
			a.List = append(a.List, Member{words[0], millis(until - now), position, words[3]})
		}
	}
	return r.err
}

// A Position is the last record applied. Its text is kept, because a failover can
// give its number to another.
type Position struct {
	Log    string
	Index  int64
	Record string
}

// Sync renews a member's lease, or with no Lease ends it, and reads the log.
type Sync struct {
	Outcome
	Member, Families, NewID string
	Lease                   time.Duration
	From                    Position

	End        Position
	Continuous bool     // the log reaches back to From,
	Records    []string // and these are the records after it
}

func (y *Sync) call(s *Store) (call pipe.Call) {
	y.checking(&call, s, s.scripts.sync, s.own("log"), y.Member, ms(y.Lease), y.Families, y.From.Log, y.From.Index, y.NewID,
		ms(TierLinger+10*time.Second))
	return call
}

func (y *Sync) parse(reply any) error {
	if y.Lease == 0 {
		return nil
	}
	r := fields(reply, 3)
	y.End, y.Continuous = Position{Log: r.text(), Index: r.int()}, r.yes()
	for len(r.rest) > 0 {
		y.End.Record = r.text()
		y.Records = append(y.Records, y.End.Record)
	}
	if y.Continuous && y.From.Index > 0 {
		if len(y.Records) == 0 {
			return errShape
		}
		y.Continuous, y.Records = y.Records[0] == y.From.Record, y.Records[1:]
	}
	return r.err
}

// Acknowledge tells a writer that this process has applied its record.
func (s *Store) Acknowledge(writer, recordID string) {
	s.pipe.Start([]pipe.Call{{Key: s.own("log"), Args: []any{"publish", s.own("ack:" + writer), recordID + " " + s.client.ID}}}, false)
}

// AckListener listens for the acknowledgements of this process's records.
func (s *Store) AckListener(acknowledged func(recordID, process string)) *bus.Listener {
	return &bus.Listener{Redis: s.rdb, Channel: s.own("ack:" + s.client.ID), OnMessage: func(payload string) {
		recordID, process, _ := strings.Cut(payload, " ")
		acknowledged(recordID, process)
	}}
}

// RecordListener listens for the log's records.
func (s *Store) RecordListener(receive func(record string), onLive, onDown func()) *bus.Listener {
	return &bus.Listener{Redis: s.rdb, Channel: s.own("push"), OnMessage: receive, OnLive: onLive, OnDown: onDown}
}

// WakeListener listens for changes to entries that have waiters.
func (s *Store) WakeListener(changed func(key string), onLive func()) *bus.Listener {
	return &bus.Listener{Redis: s.rdb, Channel: s.own("wake"), OnLive: onLive, OnMessage: func(key string) {
		changed(strings.TrimPrefix(key, s.client.Namespace))
	}}
}
