package store

import (
	"strconv"
	"time"

	"github.com/leasecache/leasecache/internal/clock"
	"github.com/leasecache/leasecache/internal/pipe"
)

// Inspect describes an entry without its value, and changes nothing.
type Inspect struct {
	Outcome
	Key string

	State                           string // "missing", "empty", "fresh", "tagged" or "expired"
	Meta                            *Meta
	Size                            int
	Absent                          bool
	Version                         Version
	TTL, StaleFor, Lease, LockedFor time.Duration
	WriteLocks                      int
}

func (in *Inspect) call(s *Store) (call pipe.Call) {
	in.checking(&call, s, s.scripts.inspect, s.key(in.Key), ms(s.client.Family(in.Key).Delay), clock.UnixMilli())
	return call
}

func (in *Inspect) parse(reply any) error {
	r := fields(reply, 0)
	if in.State, in.Meta = "missing", Plain; len(r.rest) == 0 {
		return r.err
	}
	in.State, in.Meta = r.text(), ParseMeta(r.text(), nil)
	version, err := strconv.ParseInt(r.text(), 10, 64)
	in.Version, in.Size = Version{version, err == nil}, int(max(r.int(), 0))
	in.Absent = in.Meta.absent && in.Size == 0
	in.TTL, in.StaleFor, in.Lease, in.WriteLocks, in.LockedFor = max(r.millis(), 0), r.millis(), r.millis(), int(r.int()), r.millis()
	return r.err
}

// AuditMark marks a fresh entry that has Answer, unless it has a mark, and returns
// its mark. Any tag or fill removes it.
type AuditMark struct {
	Outcome
	Key    string
	Answer Answer
	Put    string // "" only looks

	Is string
}

func (m *AuditMark) call(s *Store) pipe.Call {
	return s.scripts.audit.Call(s.key(m.Key), "", 0, m.Answer.digest(), m.Put, clock.UnixMilli())
}

func (m *AuditMark) parse(reply any) (err error) {
	m.Is, err = as[string](reply)
	return err
}
