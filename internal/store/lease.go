package store

import (
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
	"github.com/leasecache/leasecache/internal/settings"
)

// A Role says what a reader will settle for.
type Role string

// The roles.
const (
	Eventual Role = "eventual"
	Strong   Role = "strong"
	Refresh  Role = "refresh" // the lease or nothing
	Spare    Role = "spare"   // an expired value or nothing
	Watch    Role = "watch"   // only to know who is in the way
)

// A Refusal says what is wrong with a value that Redis has shown.
type Refusal struct {
	Reason Reason
	Fill   string
}

// A Reason also says what Redis is to do about the value. With any, it offers no
// stale one.
type Reason string

// The reasons.
const (
	Outdated  Reason = "outdated" // tag it
	Unusable  Reason = "unusable" // drop it
	BadOther  Reason = "other"    // drop the value that is kept for another schema
	OnlyFresh Reason = "stale"    // nothing
)

// Acquire asks for a lease, or for whatever serves instead.
type Acquire struct {
	Outcome
	Key      string
	Family   *settings.Family
	Role     Role
	Owner    string
	Lease    time.Duration
	Epoch    uint64
	Schema   string
	Refusal  Refusal
	InHand   *Lookup // a stale value that need not be sent again
	TakeOver string  // a lease that is unattended

	Grant
	sent time.Duration
}

// A Grant is the answer to an Acquire.
type Grant struct {
	State GrantState

	// GrantFresh, GrantOther and GrantStale.
	Entry
	Age       time.Duration // how long it has been stale
	Due       bool          // it wants a background refresh
	ExpiresAt time.Duration // the key, on clock.Mono

	// GrantLease, GrantHeld and GrantLocked.
	Name       string        // of the lease
	Takeovers  int64         // leases in a row that were taken from their owners
	Left       time.Duration // until the lease or lock ends, unless it is renewed
	Changes    int64         // tags and takeovers since the last fill
	Unattended bool          // nobody waits for the holder's load
	LockedFor  time.Duration
}

// GrantState says which answer a Grant is.
type GrantState uint8

// The answers.
const (
	GrantNothing GrantState = iota
	GrantFresh
	GrantOther // fresh, and kept beside another schema's value
	GrantStale
	GrantLease
	GrantHeld
	GrantLocked
)

func (a *Acquire) call(s *Store) (call pipe.Call) {
	a.sent = clock.Mono()
	key, fam, inHand := s.key(a.Key), a.Family, ""
	if l := a.InHand; l != nil && l.Meta != nil && !l.Fresh {
		inHand = l.lockUntil + " " + l.Fill
	}
	argv := append(make([]any, 0, 12), ms(fam.Delay), string(a.Role), ms(a.Lease))
	if fam.StaleIfError != 0 || a.Epoch != 0 || a.Schema != "" || inHand != "" || a.Refusal.Reason != "" || a.TakeOver != "" {
		argv = append(argv, ms(fam.StaleIfError), a.Epoch, url.QueryEscape(a.Schema), inHand, string(a.Refusal.Reason), a.Refusal.Fill, a.TakeOver)
	}
	a.checking(&call, s, s.scripts.acquire, key, append(argv, a.Owner, clock.UnixMilli())...)
	call.Shared = len(call.Args) - 2 // whoever shares it with its owner learns that the lease is held
	return call
}

func (a *Acquire) parse(reply any) error {
	if name, ok := reply.(string); ok {
		return a.leased(name, 0)
	}
	r := fields(reply, 1)
	switch state := r.text(); state {
	case "none":
	case "lease":
		if name, takeovers := r.text(), r.int(); r.err == nil {
			return a.leased(name, takeovers)
		}
	case "held":
		a.Grant = Grant{State: GrantHeld, Left: r.millis(), Name: r.text(), Changes: r.int(), Unattended: r.yes()}
	case "locked":
		a.Grant = Grant{State: GrantLocked, Left: r.millis(), LockedFor: r.millis()}
	case "fresh":
		a.value(GrantFresh, &r)
	case "other":
		a.value(GrantOther, &r)
	case "stale":
		a.value(GrantStale, &r)
	default:
		return errShape
	}
	return r.err
}

func (a *Acquire) leased(name string, takeovers int64) error {
	if !Named(name) {
		return errShape
	}
	if a.Grant = (Grant{State: GrantLease, Name: name, Takeovers: takeovers}); OwnerOf(name) != a.Owner {
		a.Grant = Grant{State: GrantHeld, Name: name, Left: a.Lease}
	}
	return nil
}

func (a *Acquire) value(state GrantState, r *reader) {
	value, sent := r.next().(string)
	var known *Meta
	if a.InHand != nil {
		known = a.InHand.Meta
	}
	if !sent && known == nil {
		r.err = errShape
	} else if !sent {
		value = a.InHand.Value
	}
	meta := ParseMeta(r.text(), known)
	a.Grant = Grant{
		State: state, Entry: Entry{meta.answer(value), meta, r.text()},
		Age: r.millis(), Due: r.yes(), ExpiresAt: expiry(a.sent, r.int()),
	}
}

// Renew extends Owner's lease, if it still has one.
type Renew struct {
	Outcome
	Key, Owner string
	Lease      time.Duration
	Unattended bool // another process may take the lease over
}

func (r *Renew) call(s *Store) pipe.Call {
	return s.scripts.renew.Call(s.key(r.Key), "", 0, r.Owner, ms(r.Lease), r.Unattended, clock.UnixMilli())
}

func (r *Renew) parse(reply any) error {
	_, err := as[int64](reply)
	return err
}

// Fill ends a load: it offers the result or, if Failed, only gives the lease up.
type Fill struct {
	Outcome
	Key, Owner string
	Lease      string // "" for a load without one
	Family     *settings.Family
	Role       Role // a failure as Refresh or Spare makes the next such load wait
	Failed     bool
	Answer     Answer
	Meta       string // from Meta.Encode
	Life       settings.Lifetime
	Version    Version

	Verdict Verdict
	Newest  int64 // with Old, the entry's version
}

// A Verdict is what became of a loaded value.
type Verdict string

// The verdicts.
const (
	Unknown  Verdict = ""         // Redis was not asked, or did not answer
	Stored   Verdict = "stored"   // it is the fresh value
	Skipped  Verdict = "skipped"  // the lease held, but the value is not one to store
	Same     Verdict = "same"     // no lease, but the fresh value is equal to it
	Refused  Verdict = "refused"  // no lease
	Fenced   Verdict = "fenced"   // no lease, and nothing different will be served as fresh
	Old      Verdict = "old"      // its version is older than the entry's
	Released Verdict = "released" // there was no value
)

func (f *Fill) call(s *Store) (call pipe.Call) {
	key, fam, outcome, value, meta := s.key(f.Key), f.Family, "store", f.Answer.Value, f.Meta
	if !f.checked {
		_, f.History, _ = strings.Cut(f.Lease, "@")
	}
	switch {
	case f.Failed:
		outcome = "fail"
	case f.Life.Fresh == 0:
		outcome, value, meta = "skip", "", ""
	case f.Answer.Absent:
		meta = strings.TrimSuffix("absent=1&"+meta, "&")
	}
	argv := append(make([]any, 0, 13), ms(fam.Delay), f.Lease, outcome, value, meta, ms(f.Life.Fresh), string(f.Role), f.Owner, ms(fam.VersionMemory))
	if f.Version.Set || f.Life.RefreshIn+f.Life.Grace > 0 {
		argv = append(argv, f.Version.String(), ms(f.Life.RefreshIn), ms(f.Life.Grace))
	}
	f.checking(&call, s, s.scripts.fill, key, append(argv, clock.UnixMilli())...)
	return call
}

func (f *Fill) parse(reply any) error {
	text, _ := reply.(string)
	word, number, _ := strings.Cut(text, " ")
	switch verdict := Verdict(word); verdict {
	case Stored, Skipped, Same, Refused, Fenced, Released:
		f.Verdict = verdict
		return nil
	case Old:
		if newest, err := strconv.ParseInt(number, 10, 64); err == nil {
			f.Verdict, f.Newest = Old, newest
			return nil
		}
	}
	return errShape
}
