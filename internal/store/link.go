package store

import (
	"strconv"
	"strings"
	"time"

	"github.com/lithammer/shortuuid/v4"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
)

// Glance is the plain read that confirms the links to a group or a dependency.
type Glance struct {
	Outcome
	Target
	Exact bool // as in Lookup

	token   string // the one that is current, if any
	id, gen string
	stamped bool
}

func (g *Glance) call(s *Store) pipe.Call {
	key := s.keyOf(g.Target)
	if g.Group {
		return shared(key, g.Exact, "hmget", key, "id", "gen", "history")
	}
	return shared(key, g.Exact, "hmget", key, "lockUntil", "lockOwner")
}

func (g *Glance) parse(reply any) error {
	r := fields(reply, 2)
	if !g.Group {
		_, locked := r.optional()
		if fill, _ := r.optional(); !locked && trust(fill, g.History) != Foreign {
			g.token = fill
		}
		return r.err
	}
	g.id, _ = r.optional()
	g.gen, _ = r.optional()
	stamp, _ := r.optional()
	if g.stamped = stamp != "" && stamp != "?"; g.id != "" && (g.History == "" || stamp == g.History) {
		g.token = g.id + "." + g.gen
	}
	return r.err
}

// Confirms reports whether the link with this token was current. If not, it may
// still be: the glance may be older than the link, or the group need a stamp.
func (g *Glance) Confirms(token string) bool { return token != "" && token == g.token }

// Adoptable reports whether the link is current for the clients that use its group,
// which give no stamp: an earlier release, or those that ignore histories.
func (g *Glance) Adoptable(token string) bool {
	return g.Group && !g.stamped && token == g.id+"."+g.gen
}

// Refutes reports whether the link with this token has ended for certain.
func (g *Glance) Refutes(token string) bool {
	id, number, _ := strings.Cut(token, ".")
	was, _ := strconv.ParseInt(number, 10, 64)
	is, _ := strconv.ParseInt(g.gen, 10, 64)
	return token == NoGeneration || (g.Group && id == g.id && was < is)
}

// Standing settles what a Glance could not confirm.
type Standing struct {
	Outcome
	Link

	Current bool
	// On clock.Mono, when the link ended and until when its writer allows stale
	// reads, both early rather than late. They are 0 if that is not known.
	EndedAt, StaleUntil time.Duration
	sent                time.Duration
}

func (st *Standing) call(s *Store) (call pipe.Call) {
	st.sent = clock.Mono()
	if st.Group {
		st.checking(&call, s, s.scripts.group, s.keyOf(st.Target), ms(s.client.Family("").Delay), "standing", st.Token)
		call.Shared = len(call.Args)
		return call
	}
	st.checking(&call, s, s.scripts.standing, s.key(st.Name), ms(s.client.Family(st.Name).Delay), st.Token, clock.UnixMilli())
	call.Shared = len(call.Args) - 1
	return call
}

func (st *Standing) parse(reply any) error {
	r := fields(reply, 1)
	switch r.text() {
	case "current":
		st.Current = true
	case "stale":
		st.EndedAt, st.StaleUntil = st.sent-r.millis(), st.sent+r.millis()
	case "gone":
	default:
		return errShape
	}
	return r.err
}

// Join returns a group's generation, and keeps the group for at least Keep.
type Join struct {
	Outcome
	Group string
	Keep  time.Duration

	Generation string
}

// newGroupID starts the id of every group that this process creates. The script
// adds a nonce.
var newGroupID = shortuuid.New()

func (j *Join) call(s *Store) (call pipe.Call) {
	j.checking(&call, s, s.scripts.group, s.keyOf(Target{j.Group, true}), ms(s.client.Family("").Delay), "join", newGroupID, ms(j.Keep))
	call.Shared = len(call.Args)
	return call
}

func (j *Join) parse(reply any) (err error) {
	j.Generation, err = as[string](reply)
	return err
}
