package pipe

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"
)

// maxRounds bounds how often one call is sent: redirects, a missing script, and
// attempts on a node that is failing.
const maxRounds = 8

// A job is a worker's private copy of a Call. The watchdog may hand the Call
// back to its owner while the worker is still blocked.
type job struct {
	key    string
	args   []any
	source string
	ask    bool
	texts  bool
	keyAt  uint8
	cmd    redis.Cmder

	// On a cluster.
	to         *node // nil until the slot map has been consulted
	redirected bool
	asking     bool
	rerouted   bool // not sent, and now has a node of its own to queue at

	outcome
}

func (c *Call) job(ask bool) job {
	return job{key: c.Key, args: c.Args, source: c.Source, ask: ask, texts: c.Texts, keyAt: c.KeyAt}
}

// A sender takes jobs to Redis, and blocks until they are answered.
type sender struct {
	home      *node
	durable   bool
	inline    bool
	life      context.Context
	values    *borrowed
	jobs      []job
	todo      []*job
	cmds      commands
	waitUntil time.Duration
}

func (s *sender) context() context.Context {
	if s.values == nil {
		return s.life
	}
	return pipelineContext{s.life, s.values}
}

func (s *sender) load(batch []*request) {
	s.waitUntil = math.MaxInt64
	for _, r := range batch {
		r.firstJob = len(s.jobs)
		run := r.runs[0]
		for i := range run {
			c := &run[i]
			s.jobs = append(s.jobs, c.job(r.ask))
		}
		t := run[0].ticket
		if s.values == nil {
			s.values = t.loan.borrow()
		}
		if s.durable {
			s.waitUntil = min(s.waitUntil, time.Duration(t.waitUntil.Load()))
		}
	}
}

func (s *sender) unload() {
	clear(s.jobs)
	s.jobs, s.values = s.jobs[:0], nil
}

// fault returns the node's fault if it failed every job.
func (s *sender) fault() error {
	for i := range s.jobs {
		if !IsFault(s.jobs[i].err) {
			return nil
		}
	}
	return s.jobs[0].err
}

func (s *sender) pending() []*job {
	s.todo = s.todo[:0]
	for i := range s.jobs {
		s.todo = append(s.todo, &s.jobs[i])
	}
	return s.todo
}

func (s *sender) send() {
	ctx, todo := s.context(), s.pending()
	if c := s.home.pipe.cluster; c != nil {
		c.send(ctx, s, todo)
		return
	}
	for round := 0; len(todo) > 0 && round < maxRounds; round++ {
		repeat := s.exec(ctx, s.home, s.home.pipe.rdb, todo)
		again := todo[:0]
		for _, j := range todo {
			if j.err != nil && (j.inlineScript() || repeat) {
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

// exec sends jobs to n in one pipeline, and so on one connection. It reports
// whether it learned something about n that may let the failed ones succeed.
func (s *sender) exec(ctx context.Context, n *node, to redis.UniversalClient, jobs []*job) (repeat bool) {
	cfg := &n.pipe.cfg
	q, keyedOnly := n.question(jobs), n.history.keyedOnly.Load()
	s.cmds.unhooked = n.pipe.unhooked()
	q.begin(ctx, s)
	for _, j := range jobs {
		if j.cmd = nil; j.args == nil {
			continue
		}
		if keyedOnly && slices.Contains(keyless, j.args[0]) {
			j.cmd = redis.NewCmdResult(nil, errKeyedOnly)
			continue
		}
		if j.asking {
			s.cmds.add(ctx, "asking")
		}
		j.cmd = s.cmds.addJob(ctx, j)
	}
	q.endWrites(ctx, s)
	var wait *redis.Cmd
	if s.durable && keyedOnly {
		wait = redis.NewCmdResult(nil, errKeyedOnly)
	} else if s.durable {
		left := (s.waitUntil - n.pipe.now() + time.Millisecond - 1).Milliseconds()
		wait = s.cmds.add(ctx, "wait", cfg.Replicas, max(left, 1)) // 0 would wait for ever
	}
	q.end(ctx, s)
	if s.inline && len(s.cmds.list) == 1 { // a lone caller notices what a pipeline costs
		s.cmds.list[0].SetErr(to.Process(ctx, s.cmds.list[0]))
	} else {
		n.pipe.transmit(ctx, to, s.cmds.list)
	}
	a := q.answer(ctx, to, s.cmds.list)

	var short error
	if wait != nil {
		got, err := wait.Int()
		switch short = err; {
		case err != nil:
		case n.history.scattered.Load():
			short = errScattered // and so is WAIT
		case got < cfg.Replicas:
			short = &ShortfallError{Got: got}
		}
	}
	for _, j := range jobs {
		j.outcome = outcome{history: a.history, node: n}
		if j.cmd != nil {
			if j.reply, j.err = resultOf(j.cmd); j.err != nil && errors.Is(j.err, redis.Nil) {
				j.err = nil
			}
		}
		switch {
		case a.err != nil && (j.ask || a.failsAll) && (j.err == nil || (a.replica && !isRedirect(j.err))):
			j.reply, j.err = nil, a.err
		case j.err == nil:
			j.err = short
		case redis.IsReadOnlyError(j.err):
			n.history.demoted.Store(true)
		}
	}
	s.cmds.reset(n.pipe.unhooked()) // one may have been added meanwhile
	return a.repeat
}

// unhooked reports that go-redis is known to have no hook that would see a command.
func (p *Pipe) unhooked() bool { return p.loneHooks != nil && len(p.loneHooks.Load().hooks) == 0 }

// transmit runs cmds as one pipeline. Each command carries its own error.
func (p *Pipe) transmit(ctx context.Context, to redis.UniversalClient, cmds []redis.Cmder) {
	if len(cmds) == 0 {
		return
	}
	var err error
	if hooks := p.cluster.hooks(); len(hooks) == 0 {
		err = pipeline(ctx, to, cmds)
	} else {
		send := func(ctx context.Context, cmds []redis.Cmder) error { return pipeline(ctx, to, cmds) }
		err = through(hooks, send)(ctx, cmds)
	}
	if err == nil {
		return
	}
	for _, cmd := range cmds {
		if cmd.Err() != nil {
			return
		}
	}
	for _, cmd := range cmds { // a hook refused the pipeline as a whole
		cmd.SetErr(err)
	}
}

func pipeline(ctx context.Context, to redis.UniversalClient, cmds []redis.Cmder) error {
	pl := to.Pipeline()
	_ = pl.BatchProcess(ctx, cmds...) // it only appends
	_, err := pl.Exec(ctx)
	return err
}
