package pipe

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache/internal/clock"
)

// maxRounds bounds how often one call is sent: a redirect or two, a missing
// script, and a redirect again.
const maxRounds = 5

// A job is a worker's private copy of a Call. The watchdog may hand the Call
// back to its owner while the worker is still blocked.
type job struct {
	key    string
	args   []any
	source string
	cmd    *redis.Cmd
	to     *redis.Client // a durable job's cluster node
	asking bool
	reply  any
	err    error
}

type sender struct {
	lane      *lane
	ctx       context.Context
	jobs      []job
	todo      []*job
	cmds      []redis.Cmder
	waitUntil time.Duration
}

func (s *sender) load(batch []*Call) {
	s.jobs = s.jobs[:0]
	s.waitUntil = math.MaxInt64
	for _, c := range batch {
		s.jobs = append(s.jobs, job{key: c.Key, args: c.Args, source: c.Source})
		if s.lane.durable {
			s.waitUntil = min(s.waitUntil, time.Duration(c.ticket.waitUntil.Load()))
		}
	}
}

// fault returns the node's fault if it failed every job.
func (s *sender) fault() error {
	for i := range s.jobs {
		if !isFault(s.jobs[i].err) {
			return nil
		}
	}
	return s.jobs[0].err
}

func (s *sender) send() {
	p := s.lane.node.pipe
	s.todo = s.todo[:0]
	for i := range s.jobs {
		s.todo = append(s.todo, &s.jobs[i])
	}
	if s.lane.durable && p.cluster != nil {
		s.sendToPrimaries()
		return
	}
	for todo, round := s.todo, 0; len(todo) > 0 && round < maxRounds; round++ {
		s.exec(p.rdb, todo)
		again := todo[:0]
		for _, j := range todo {
			if j.err != nil && j.inlineScript() {
				again = append(again, j)
			}
		}
		todo = again
	}
}

// inlineScript prepares a job that Redis answered with NOSCRIPT to be sent
// with its source. EVAL follows the key to whichever node has it now, which
// SCRIPT LOAD would not.
func (j *job) inlineScript() bool {
	if j.source == "" || !redis.HasErrorPrefix(j.err, "NOSCRIPT") {
		return false
	}
	j.args = append([]any{"eval", j.source}, j.args[2:]...)
	j.source = ""
	return true
}

func (s *sender) queue(args ...any) *redis.Cmd {
	cmd := redis.NewCmd(s.ctx, args...)
	s.cmds = append(s.cmds, cmd)
	return cmd
}

// exec sends jobs in one pipeline, and so on one connection.
func (s *sender) exec(to redis.UniversalClient, jobs []*job) {
	n := s.lane.node
	cfg := &n.pipe.cfg
	for _, j := range jobs {
		if j.asking {
			s.queue("asking")
		}
		j.cmd = s.queue(j.args...)
	}
	// A client aimed at a replica would answer plain reads with old values and
	// no error. A cluster redirects such reads itself.
	var probe, wait *redis.Cmd
	if n.pipe.cluster == nil && !n.primary.Load() {
		probe = s.queue(cfg.Probe...)
	}
	if s.lane.durable {
		left := (s.waitUntil - clock.Mono() + time.Millisecond - 1).Milliseconds()
		wait = s.queue("wait", cfg.Replicas, max(left, 1)) // 0 would wait for ever
	}
	pl := to.Pipeline()
	_ = pl.BatchProcess(s.ctx, s.cmds...) // it only appends
	_, _ = pl.Exec(s.ctx)                 // each command carries its own error
	clear(s.cmds)
	s.cmds = s.cmds[:0]

	var refused, short error
	if probe != nil {
		if err := probe.Err(); redis.IsReadOnlyError(err) {
			refused = fmt.Errorf("the server is a replica: %w", err)
		} else if !isFault(err) {
			n.primary.Store(true)
		}
	}
	if wait != nil {
		got, err := wait.Int()
		if short = err; err == nil && got < cfg.Replicas {
			short = &ShortfallError{Got: got}
		}
	}
	for _, j := range jobs {
		j.reply, j.err = j.cmd.Result()
		switch {
		case refused != nil:
			j.reply, j.err = nil, refused
		case j.err == nil || errors.Is(j.err, redis.Nil):
			j.err = short
		case redis.IsReadOnlyError(j.err):
			n.primary.Store(false)
		}
	}
}

// sendToPrimaries follows redirects by hand, because the cluster client would
// send WAIT to a node of its own choice, not down the connection that wrote.
func (s *sender) sendToPrimaries() {
	cluster := s.lane.node.pipe.cluster
	found := map[string]*redis.Client{}
	var borrowed []*redis.Client
	defer func() {
		for _, client := range borrowed {
			_ = client.Close() // every reply has been read
		}
	}()
	redirect := func(j *job) bool {
		addr, moved := redis.IsMovedError(j.err)
		if !moved {
			var ask bool
			if addr, ask = redis.IsAskError(j.err); !ask {
				return false
			}
		}
		if from := j.to.Options().Addr; strings.HasPrefix(addr, ":") { // same host, another port
			addr = from[:strings.LastIndex(from, ":")] + addr
		}
		if found[addr] == nil {
			if found[addr] = knownNode(s.ctx, cluster, addr); found[addr] == nil {
				found[addr] = dialLike(j.to, addr)
				borrowed = append(borrowed, found[addr])
			}
		}
		j.to, j.asking = found[addr], !moved
		return true
	}

	todo := s.todo[:0]
	for _, j := range s.todo {
		if j.to, j.err = cluster.MasterForKey(s.ctx, j.key); j.err == nil {
			todo = append(todo, j)
		}
	}
	for round := 0; len(todo) > 0 && round < maxRounds; round++ {
		byNode := map[*redis.Client][]*job{}
		for _, j := range todo {
			byNode[j.to] = append(byNode[j.to], j)
		}
		todo = nil
		for to, jobs := range byNode {
			s.exec(to, jobs)
			for _, j := range jobs {
				if j.err != nil && (j.inlineScript() || redirect(j)) {
					todo = append(todo, j)
				}
			}
		}
	}
}

// knownNode reloads the slot map and returns its client for addr, if any.
func knownNode(ctx context.Context, cluster *redis.ClusterClient, addr string) *redis.Client {
	var match *redis.Client
	var found sync.Once
	_ = cluster.ForEachShard(ctx, func(_ context.Context, client *redis.Client) error { // an error means no match
		if opt := client.Options(); opt.Addr == addr || opt.NodeAddress == addr {
			found.Do(func() { match = client })
		}
		return nil
	})
	return match
}

// dialLike makes a client for a node that is importing its first slot and so
// is not in the slot map yet.
func dialLike(peer *redis.Client, addr string) *redis.Client {
	opt := *peer.Options()
	opt.Addr, opt.NodeAddress = addr, addr
	opt.PushNotificationProcessor = nil
	opt.MinIdleConns = 0
	return redis.NewClient(&opt)
}
