package leasecache

// This file alone knows which commands are sent to Redis and what comes back.

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/lithammer/shortuuid/v4"
	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache/internal/bus"
	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
	"github.com/leasecache/leasecache/internal/script"
)

//go:embed hash_scripts.lua
var luaFile string

var (
	acquireScript  = script.Cut(luaFile, "acquire")
	renewScript    = script.Cut(luaFile, "renew")
	fillScript     = script.Cut(luaFile, "fill")
	tagScript      = script.Cut(luaFile, "tag")
	lockScript     = script.Cut(luaFile, "lock")
	setScript      = script.Cut(luaFile, "set")
	auditScript    = script.Cut(luaFile, "audit")
	inspectScript  = script.Cut(luaFile, "inspect")
	groupScript    = script.Cut(luaFile, "group")
	beaconScript   = script.Cut(luaFile, "beacon")
	announceScript = script.Cut(luaFile, "announce")
	syncScript     = script.Cut(luaFile, "sync")
)

const (
	groupPrefix = reservedPrefix + "group:"
	logKey      = reservedPrefix + "log"
	wakeChannel = reservedPrefix + "wake"
	pushChannel = reservedPrefix + "push"
	ackPrefix   = reservedPrefix + "ack:"
)

// errNoMemory marks an ErrUnavailable from a Redis that is up but full.
var errNoMemory = errors.New("out of memory")

type store struct {
	rdb      redis.UniversalClient
	pipe     *pipe.Pipe
	replicas int
	timeout  time.Duration

	offset     atomic.Int64 // Redis's clock minus ours, in ms
	offsetTill atomic.Int64 // clock.Mono at which to measure it again
}

func newStore(rdb redis.UniversalClient, cfg *config, c *Client) *store {
	return &store{rdb: rdb, replicas: cfg.replicas, timeout: cfg.redisTimeout, pipe: pipe.New(rdb, pipe.Config{
		Timeout:     cfg.redisTimeout,
		Replicas:    cfg.replicas,
		ReplicaWait: cfg.replicaWait,
		Probe:       []any{"hdel", reservedPrefix + "probe", "probe"},
		Silenced:    func() bool { return c.currentMode() == ModeOff },
		OnBreaker:   c.breakerChanged,
	})}
}

func (s *store) close() { s.pipe.Close() }

func (s *store) listener(channel string, onMessage func(string), onLive func()) *bus.Listener {
	return &bus.Listener{Redis: s.rdb, Channel: channel, OnMessage: onMessage, OnLive: onLive}
}

// run sends calls and waits for them. Its only error is ctx's.
func (s *store) run(ctx context.Context, calls []pipe.Call) error {
	return s.pipe.Start(calls, false).Wait(ctx)
}

// tell sends calls and waits for them, however the caller's context fares.
func (s *store) tell(calls []pipe.Call) {
	_ = s.run(context.Background(), calls) // it fails only when its context ends
}

// one sends a call and returns its reply.
func (s *store) one(ctx context.Context, call pipe.Call) (any, error) {
	reply, err := s.pipe.Do(ctx, call)
	if err != nil && ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return reply, s.explain(call.Key, err)
}

// explain turns the error of a call on key into one of the package's.
func (s *store) explain(key string, err error) error {
	if err == nil {
		return nil
	}
	if short, ok := errors.AsType[*pipe.ShortfallError](err); ok {
		return fmt.Errorf("key %q: %w", brief(key), &ReplicasError{Got: short.Got, Want: s.replicas})
	}
	cause := redact(err)
	switch {
	case strings.Contains(cause, "WRONGTYPE") && !strings.HasPrefix(key, reservedPrefix):
		return fmt.Errorf("%w: %q", ErrWrongType, brief(key))
	case strings.Contains(cause, "OOM "):
		return fmt.Errorf("%w: key %q: %w", ErrUnavailable, brief(key), errNoMemory)
	}
	return fmt.Errorf("%w: key %q: %s", ErrUnavailable, brief(key), cause)
}

// redact returns the text of err without the arguments that Redis quotes when it
// does not know a command, since one of them may be a value.
func redact(err error) string {
	cause, _, _ := strings.Cut(fmt.Sprint(err), ", with args")
	return cause
}

// array is an array reply. A missing element reads as a zero value.
type array []any

func asArray(reply any) array { a, _ := reply.([]any); return a }
func asText(reply any) string { t, _ := reply.(string); return t }
func asInt(reply any) int64   { n, _ := reply.(int64); return n }

func (a array) at(i int) any {
	if i < len(a) {
		return a[i]
	}
	return nil
}
func (a array) text(i int) string          { return asText(a.at(i)) }
func (a array) int(i int) int64            { return asInt(a.at(i)) }
func (a array) millis(i int) time.Duration { return time.Duration(a.int(i)) * time.Millisecond }

// decimal reads an element that is a number in a string.
func (a array) decimal(i int) int64 { n, _ := strconv.ParseInt(a.text(i), 10, 64); return n }

func ms(d time.Duration) int64 { return d.Milliseconds() }

// now estimates Redis's clock in Unix ms, for the few entries whose meta has times.
func (s *store) now() int64 {
	mono := int64(clock.Mono())
	if till := s.offsetTill.Load(); mono >= till && s.offsetTill.CompareAndSwap(till, mono+int64(10*time.Second)) {
		go func() {
			sent := clock.UnixMilli() // early, so that any error makes values expire sooner
			if reply, err := s.pipe.Do(context.Background(), pipe.Call{Key: logKey, Args: []any{"time"}}); err == nil {
				t := asArray(reply)
				s.offset.Store(t.decimal(0)*1000 + t.decimal(1)/1000 - sent)
			}
		}()
	}
	return clock.UnixMilli() + s.offset.Load()
}

func readCall(key string) pipe.Call {
	return pipe.Call{Key: key, Args: []any{"hmget", key, "value", "lockUntil", "meta"}}
}

func ttlCall(key string) pipe.Call { return pipe.Call{Key: key, Args: []any{"pttl", key}} }

// parseRead reports the entry only if it is fresh.
func parseRead(reply any) (seen sighting, fresh bool) {
	a := asArray(reply)
	seen.value, fresh = a.at(0).(string)
	if !fresh || a.at(1) != nil {
		return sighting{}, false
	}
	seen.setMeta(a.text(2))
	return seen, true
}

func parseTTL(reply any) time.Duration {
	if n := asInt(reply); n != -1 {
		return time.Duration(min(n, ms(maxSetting))) * time.Millisecond
	}
	return maxSetting // written by hand, with no expiry
}

// A role says what a reader will settle for.
type role string

const (
	roleEventual role = "eventual"
	roleStrong   role = "strong"
	roleRefresh  role = "refresh" // the lease or nothing
	roleSpare    role = "spare"   // an expired value or nothing
)

// A grant is Redis's answer to a reader that could not use a plain read.
type grant struct {
	state grantState
	lease string        // grantLease: the reader's; grantHeld: the holder's
	left  time.Duration // grantHeld and grantLocked: until that ends, unless renewed
	age   time.Duration // grantLocked: how long there has been a write lock
	tags  int64         // grantHeld: the entry's count of tags since it was last filled
	seen  sighting      // grantValue and grantHandoff
}

type grantState uint8

const (
	grantNothing grantState = iota
	grantValue
	grantHandoff // the result of a load that began after the reader arrived
	grantLease
	grantHeld
	grantLocked
)

func acquireCall(s *slot, f *flight, as role) pipe.Call {
	call := acquireScript.Call(s.key, clock.UnixMilli(), f.owner, string(as),
		ms(f.leaseFor(s.fam)), ms(s.fam.delay), ms(s.fam.staleIfError), f.epoch)
	if s.rejected != nil || len(s.laterLeases) > 0 {
		r := cmp.Or(s.rejected, &rejection{})
		call.Args = append(call.Args, r.digest, r.meta, r.taggedAt, " "+strings.Join(s.laterLeases, " ")+" ")
	}
	return call
}

func parseGrant(reply any) grant {
	if lease, ok := reply.(string); ok {
		return grant{state: grantLease, lease: lease}
	}
	a := asArray(reply)
	g := grant{state: grantValue, seen: sighting{value: a.text(1)}}
	switch a.text(0) {
	case "fresh":
	case "stale":
		g.seen.stale, g.seen.age, g.seen.due = true, a.millis(3), a.int(4) == 1
	case "handoff":
		g.state = grantHandoff
	case "held":
		return grant{state: grantHeld, lease: a.text(1), left: a.millis(3), tags: a.int(4)}
	case "locked":
		return grant{state: grantLocked, left: a.millis(3), age: a.millis(4)}
	default:
		return grant{}
	}
	g.seen.setMeta(a.text(2))
	return g
}

func ownerOf(lease string) string { owner, _, _ := strings.Cut(lease, ":"); return owner }

// digest is the scripts' short name for a value.
func digest(value string, absent bool) string {
	if absent {
		return "absent"
	}
	return script.Digest(value)
}

func renewCall(key, owner string, lease time.Duration) pipe.Call {
	return renewScript.Call(key, clock.UnixMilli(), owner, ms(lease))
}

func releaseCall(key, owner string, as role) pipe.Call {
	return fillScript.Call(key, clock.UnixMilli(), owner, "", "fail", "", "", 0, 0, string(as))
}

func fillCall(it *item, owner string, as role, m meta) pipe.Call {
	outcome, value, life := "store", it.value, it.life
	if life.fresh == 0 {
		outcome, value = "skip", ""
	}
	call := fillScript.Call(it.key, clock.UnixMilli(), owner, it.lease, outcome, value, m.encode(),
		ms(life.fresh), ms(it.fam.delay), string(as))
	if it.version.set || life.refreshIn+life.grace > 0 {
		call.Args = append(call.Args, it.version.String(), ms(it.fam.versionMemory), ms(life.refreshIn), ms(life.grace))
	}
	return call
}

// A verdict is what became of a loaded value.
type verdict string

const (
	verdictUnknown verdict = ""        // Redis was not asked, or did not answer
	verdictStored  verdict = "stored"  // it is the fresh value
	verdictSkipped verdict = "skipped" // the lease held, but the value is not one to store
	verdictSame    verdict = "same"    // no lease, but the fresh value is equal to it
	verdictRefused verdict = "refused" // no lease
	verdictFenced  verdict = "fenced"  // no lease, and nothing different will be served as fresh
	verdictOld     verdict = "old"     // its version is older than the entry's
)

// parseVerdict also returns, with verdictOld, the entry's version.
func parseVerdict(reply any) (verdict, int64) {
	word, number, found := strings.Cut(asText(reply), " ")
	if !found {
		return verdict(word), 0
	}
	return verdict(word), array{number}.decimal(0)
}

func (s *store) changeCall(ch *change) pipe.Call {
	now, delay := clock.UnixMilli(), ms(ch.fam.delay)
	switch {
	case ch.group:
		return groupScript.Call(groupPrefix+ch.name, shortuuid.New(), ms(time.Minute), delay)
	case ch.owner != "":
		return lockScript.Call(ch.name, now, delay, url.QueryEscape(ch.owner), ms(ch.hold))
	case ch.set != nil:
		life := ch.set.life
		return setScript.Call(ch.name, now, delay, ch.version.String(), ms(ch.fam.versionMemory), shortuuid.New(),
			ch.set.value, ch.set.meta.encode(), ms(life.fresh), ms(life.refreshIn), ms(life.grace))
	case ch.version.set || s.replicas > 0:
		return tagScript.Call(ch.name, now, delay, ch.version.String(), ms(ch.fam.versionMemory))
	}
	return tagScript.Call(ch.name, now, delay)
}

// parseYes reads the reply of the lock and set scripts, and of beaconCheckCall.
func parseYes(reply any) bool { return asInt(reply) == 1 }

func (s *store) auditMark(ctx context.Context, key, valueDigest, mark string) (string, error) {
	reply, err := s.one(ctx, auditScript.Call(key, clock.UnixMilli(), valueDigest, mark))
	return asText(reply), err
}

func (s *store) inspect(ctx context.Context, key string) (EntryInfo, error) {
	reply, err := s.one(ctx, inspectScript.Call(key, clock.UnixMilli()))
	a := asArray(reply)
	if len(a) == 0 {
		return EntryInfo{State: EntryMissing}, err
	}
	size := int(max(a.int(3), 0))
	m := parseMeta(a.text(1), "")
	return EntryInfo{
		State: EntryState(a.text(0)), Size: size, NotFound: m.absent && size == 0,
		Epoch: m.epoch, Groups: m.groupNames(), Version: a.decimal(2), HasVersion: a.text(2) != "",
		TTL: max(a.millis(4), 0), StaleFor: a.millis(5), Lease: a.millis(6), WriteLocks: int(a.int(7)), LockedFor: a.millis(8),
	}, nil
}

func groupReadCall(group string) pipe.Call {
	key := groupPrefix + group
	return pipe.Call{Key: key, Args: []any{"hmget", key, "id", "gen", "staleFrom", "staleAt"}}
}

func parseGroup(reply any) groupState {
	a := asArray(reply)
	return groupState{id: a.text(0), count: a.decimal(1), staleFrom: a.decimal(2), staleAt: a.decimal(3)}
}

// groupJoinCall's reply is the generation, as text.
func groupJoinCall(group string, keep time.Duration) pipe.Call {
	return groupScript.Call(groupPrefix+group, shortuuid.New(), ms(keep))
}

// beaconKeys fall one in each sixteenth of the cluster's slots, so that nearly
// every primary has one. They are part of the stored format.
var beaconKeys = func() (keys []string) {
	for _, tag := range strings.Fields("18 3 65 157 19 2 64 141 111 23 70 49 107 0 66 48") {
		keys = append(keys, reservedPrefix+"beacon:{"+tag+"}")
	}
	return keys
}()

func beaconCheckCall(key string) pipe.Call { return pipe.Call{Key: key, Args: []any{"exists", key}} }

// beaconCall's reply is the beacon's name, as text.
func beaconCall(key, id string) pipe.Call { return beaconScript.Call(key, id, ms(tierLinger)) }

func announceCall(encoded string, publish bool) pipe.Call {
	return announceScript.Call(logKey, encoded, publish, maxLogRecords, maxLogBytes)
}

// parseRoll returns the zero roll if there is no log.
func parseRoll(reply any) roll {
	a := asArray(reply)
	r := roll{log: a.text(0), last: a.int(1)}
	for line := range strings.Lines(a.text(3)) {
		var fields array
		for field := range strings.FieldsSeq(line) {
			fields = append(fields, field)
		}
		if left := fields.decimal(1) - a.int(2); left > 0 {
			r.members = append(r.members, member{
				name: fields.text(0), left: time.Duration(left) * time.Millisecond,
				position: fields.decimal(2), families: fields.text(3),
			})
		}
	}
	return r
}

func syncCall(name string, lease time.Duration, families string, at logPosition, newID string) pipe.Call {
	return syncScript.Call(logKey, name, ms(lease), families, at.log, at.index, newID, ms(tierLinger+10*time.Second))
}

// parseSync returns the end of the log and, if it reaches back to the position
// given, the records from that position on.
func parseSync(reply any) (end logPosition, continuous bool, records []string) {
	a := asArray(reply)
	for i := 3; i < len(a); i++ {
		records = append(records, a.text(i))
	}
	end = logPosition{log: a.text(0), index: a.int(1)}
	if len(records) > 0 {
		end.record = records[len(records)-1]
	}
	return end, a.int(2) == 1, records
}

func ackCall(writer, recordID, process string) pipe.Call {
	return pipe.Call{Key: logKey, Args: []any{"publish", ackPrefix + writer, recordID + " " + process}}
}

func parseAck(payload string) (recordID, process string) {
	recordID, process, _ = strings.Cut(payload, " ")
	return recordID, process
}
