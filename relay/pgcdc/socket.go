package pgcdc

import (
	"net"
	"sync/atomic"
	"time"
)

const (
	socketBuffer = 256 << 10
	// A change sent this long after its commit is part of a backlog.
	backlogAge = 100 * time.Millisecond
	// backlogPause lets that much more of a backlog arrive before each read.
	backlogPause = 2 * time.Millisecond
)

// socket reads a backlog in large pieces. The server sends each message in a
// packet of its own, and a reader that keeps up with those pays for a system
// call on each and for a batch of tags on every few. Fresh changes never wait.
type socket struct {
	net.Conn
	behind *atomic.Bool

	buffer  []byte
	unread  []byte
	emptied bool // the last read found little
}

func (s *socket) Read(p []byte) (int, error) {
	if len(s.unread) == 0 {
		if s.emptied && s.behind.Load() {
			time.Sleep(backlogPause)
		}
		n, err := s.Conn.Read(s.buffer)
		if n == 0 {
			return 0, err
		}
		s.unread, s.emptied = s.buffer[:n], n < len(s.buffer)/8
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}
