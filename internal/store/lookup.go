package store

import (
	"cmp"
	"context"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
	"github.com/leasecache/leasecache/internal/settings"
)

// Entry is a value as Redis showed it.
type Entry struct {
	Answer
	Meta *Meta // nil if there is no value
	Fill string
}

// Lookup is the plain read that serves a hit.
type Lookup struct {
	Outcome
	Key   string
	Exact bool  // ask the node who it is, which otherwise may be 100 ms out of date
	Known *Meta // what the entry had last time, which saves parsing it again

	Entry
	Fresh     bool
	Trust     Trust
	lockUntil string
}

// shared makes a plain read that callers in one pipeline may have in common.
func shared(redisKey string, exact bool, args ...any) pipe.Call {
	return pipe.Call{Key: redisKey, Args: args, Shared: len(args), Ask: exact}
}

var lookupArgs = []any{"hmget", nil, "value", "lockUntil", "meta", "lockOwner"}

func (l *Lookup) call(s *Store) pipe.Call {
	return pipe.Call{Key: s.key(l.Key), Args: lookupArgs, KeyAt: 1, Shared: len(lookupArgs), Ask: l.Exact, Texts: true}
}

func (l *Lookup) parse(reply any) error {
	texts, ok := reply.(*pipe.Texts)
	if !ok {
		return errShape
	}
	value, lockUntil, meta, fill := texts[0], texts[1], texts[2], texts[3]
	// An empty value reads like none. A fresh entry that a script has named has a
	// value for certain, and any other is left to an Acquire.
	if l.Fill = fill; value != "" || (lockUntil == "" && Named(fill)) {
		l.Meta = ParseMeta(meta, l.Known)
		l.Answer, l.Fresh, l.Trust, l.lockUntil = l.Meta.answer(value), lockUntil == "", trust(fill, l.History), lockUntil
	}
	return nil
}

// LookUp runs l alone, at the least cost.
func (s *Store) LookUp(ctx context.Context, l *Lookup) {
	call := l.call(s)
	err := s.pipe.One(ctx, &call, true)
	if l.History, err = s.heeded(call.History), cmp.Or(err, call.Err); err == nil {
		err = l.parse(call.Reply)
	}
	l.Err = s.explain(call.Key, err)
}

// Expiry asks when a key expires. Run it just before its Lookup, so that the answer
// is never a later entry's.
type Expiry struct {
	Outcome
	Key string

	At time.Duration // on clock.Mono; early rather than late
}

func (e *Expiry) call(s *Store) pipe.Call {
	key := s.key(e.Key)
	e.At = clock.Mono()
	return shared(key, false, "pttl", key)
}

func (e *Expiry) parse(reply any) error {
	left, err := as[int64](reply)
	e.At = expiry(e.At, left)
	return err
}

func expiry(sent time.Duration, pttl int64) time.Duration {
	if pttl == -1 {
		return sent + settings.Longest // written by hand, with no expiry
	}
	return sent + min(millis(pttl), settings.Longest) - time.Millisecond
}

// Identify only asks for the history of a target's node.
type Identify struct {
	Outcome
	Target
}

func (id *Identify) call(s *Store) pipe.Call { return pipe.Call{Key: s.keyOf(id.Target), Ask: true} }
func (id *Identify) parse(any) error         { return nil }
