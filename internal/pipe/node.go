package pipe

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/sony/gobreaker/v2"
)

const (
	tripAfter  = 3                      // failed pipelines in a row that open the breaker
	probeEvery = 200 * time.Millisecond // how often a node that is down is tried
)

// A node is one Redis primary: its lanes and its circuit breaker.
type node struct {
	pipe    *Pipe
	name    string
	plain   *lane
	durable *lane // apart, because WAIT blocks its connection

	breaker *gobreaker.TwoStepCircuitBreaker[struct{}]
	down    atomic.Bool           // the breaker is not closed; callers never probe
	failing atomic.Pointer[error] // the last pipeline's fault
	primary atomic.Bool           // has accepted a write since its last fault
}

func newNode(p *Pipe, name string) *node {
	n := &node{pipe: p, name: name}
	n.plain = newLane(n, false)
	n.durable = newLane(n, true)
	n.breaker = gobreaker.NewTwoStepCircuitBreaker[struct{}](gobreaker.Settings{
		Timeout:     probeEvery / 2,
		ReadyToTrip: func(c gobreaker.Counts) bool { return c.ConsecutiveFailures >= tripAfter },
	})
	return n
}

func (n *node) lane(durable bool) *lane {
	if durable {
		return n.durable
	}
	return n.plain
}

func (n *node) refusal() error {
	if cause := n.failing.Load(); cause != nil {
		return fmt.Errorf("%w for %s: %w", errBreakerOpen, n.name, *cause)
	}
	return errBreakerOpen
}

// record tells the breaker how a pipeline or a probe went.
func (n *node) record(fault error) {
	p := n.pipe
	if fault == nil {
		if p.cluster != nil && !p.mapped.Load() {
			p.mapped.Store(true)
		}
		if n.failing.Load() == nil && !n.down.Load() {
			return
		}
		n.failing.Store(nil)
	} else {
		cause := fault
		n.failing.Store(&cause)
		n.primary.Store(false)
		if p.cluster != nil {
			p.cluster.ReloadState(context.Background()) // the slots may have a new primary
		}
	}
	if done, err := n.breaker.Allow(); err == nil {
		done(fault)
	}
	if n.breaker.State() != gobreaker.StateClosed && n.down.CompareAndSwap(false, true) {
		p.open.Add(1)
		p.cfg.OnBreaker(n.name, true, fault)
		go n.recover()
	}
}

// recover probes the node until it answers.
func (n *node) recover() {
	p := n.pipe
	tick := time.NewTicker(probeEvery)
	defer tick.Stop()
	for n.breaker.State() != gobreaker.StateClosed {
		select {
		case <-p.closing:
			return
		case <-tick.C:
		}
		if !p.cfg.Silenced() {
			n.record(n.probe())
		}
	}
	n.down.Store(false)
	p.open.Add(-1)
	p.cfg.OnBreaker(n.name, false, nil)
}

// probe returns the node's fault, if it still has one. A cluster node that has
// left the slot map has none: nothing is routed to it any more.
func (n *node) probe() error {
	p := n.pipe
	ctx, cancel := context.WithTimeout(context.Background(), p.cfg.Timeout)
	defer cancel()
	result := make(chan error, 1)
	go func() {
		if n == p.front {
			result <- p.rdb.Do(ctx, p.cfg.Probe...).Err()
			return
		}
		result <- p.cluster.ForEachMaster(ctx, func(ctx context.Context, primary *redis.Client) error {
			if primary.Options().Addr != n.name {
				return nil
			}
			return primary.Do(ctx, p.cfg.Probe...).Err()
		})
	}()
	select {
	case err := <-result:
		if isFault(err) {
			return err
		}
		return nil
	case <-ctx.Done():
	case <-p.closing:
	}
	return errSilent
}

// isFault reports whether err speaks of the node, not of one command.
func isFault(err error) bool {
	if err == nil {
		return false
	}
	if _, short := errors.AsType[*ShortfallError](err); short {
		return false
	}
	if _, answered := errors.AsType[redis.Error](err); !answered {
		return true
	}
	for _, code := range []string{"LOADING", "CLUSTERDOWN", "MASTERDOWN", "BUSY ", "NOAUTH", "WRONGPASS"} {
		if redis.HasErrorPrefix(err, code) {
			return true
		}
	}
	return redis.IsReadOnlyError(err)
}
