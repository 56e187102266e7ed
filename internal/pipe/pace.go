package pipe

import (
	"cmp"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	maxWorkers    = 16      // pipelines in flight to a distant node, or behind slow ones
	minWorkers    = 4       // the same, with few connections or in a lane for slow calls
	nearPipelines = 3       // pipelines that keep a nearby node busy: one there, one here, one between
	nearFull      = 4       // the most in flight to it, if they are full
	maxBatch      = 256     // requests in one pipeline
	minShare      = 16      // requests that are not worth splitting between pipelines
	minHerd       = 8       // callers that share one request
	maxBatchBytes = 1 << 20 // known payload of one pipeline, unless one call has more

	distant       = 700 * time.Microsecond // a round trip that is mostly spent on the wire
	distanceEvery = 32                     // pipelines whose quickest gives the distance
	overtakeAfter = 5 * time.Millisecond   // how long a pipeline can keep the next from leaving
)

// pace holds what decides when a lane's next pipeline leaves, and how full.
type pace struct {
	crowd    int  // small calls recently about
	herd     bool // the last pipeline had a request for minHerd callers
	far      bool
	quickest time.Duration
	samples  int
	blocked  bool // lane.overtake is about to run
}

func (p *pace) measure(roundTrip time.Duration) {
	if p.samples == 0 || roundTrip < p.quickest {
		p.quickest = roundTrip
	}
	if p.samples++; p.samples == distanceEvery {
		p.far, p.samples = p.quickest >= distant, 0
	}
}

// mostWorkers leaves half of a small pool to the user, and to lane.weigh.
func (l *lane) mostWorkers() int {
	client := l.node.pipe.standalone
	if client == nil {
		client = l.node.direct.Load()
	}
	if l.kind != 0 || client == nil {
		return minWorkers
	}
	opt := client.Options()
	conns := opt.PoolSize + max(cmp.Or(opt.PipelinePoolSize, redis.DefaultPipelinePoolSize), 0)
	return min(max(conns/2, minWorkers), maxWorkers)
}

// due reports whether a pipeline should leave. One that is not full waits for the
// callers just answered to run, since many of them are about to ask again. It also
// waits while the node is busy, unless those in flight spend their time on the wire
// or on their replicas. A herd gains more from gathering than from further pipelines,
// and the few callers that a crowd's shares leave over are not worth one of their own.
func (l *lane) due() bool {
	full := len(l.bulk) > 0 || len(l.small) >= l.share()
	if !full && (len(l.small) == 0 || l.resuming.Load() > 0) {
		return false
	}
	most := nearPipelines
	switch {
	case l.durable() || (l.far && l.kind == 0 && (full || !l.herd)):
		return true
	case full:
		most = nearFull
	case l.herd && l.kind == laneLarge:
		most = 1
	case l.herd || l.kind == laneLarge || l.crowd >= nearPipelines*minShare:
		most = 2
	}
	for _, w := range l.workers {
		if w.batch != nil && !w.overtaken {
			most--
		}
	}
	if most <= 0 && !l.blocked {
		l.blocked = true
		time.AfterFunc(overtakeAfter, l.overtake)
	}
	return most > 0
}

// overtake lets the queue pass pipelines that are slow.
func (l *lane) overtake() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.blocked = false
	now := l.node.pipe.now()
	for _, w := range l.workers {
		w.overtaken = now-w.sentAt >= overtakeAfter
	}
	l.summon()
}

func (l *lane) countCrowd() {
	about := len(l.small) + int(l.resuming.Load())
	for _, w := range l.workers {
		about += len(w.batch)
	}
	l.crowd = max(about, l.crowd-1-l.crowd/16)
}

// share returns how many small calls a pipeline may take. Callers that all rode in
// one would leave Redis idle while they ran, and this process idle while Redis did.
// It rounds down, so that each share fills, and leaves without waiting.
func (p *pace) share() int { return min(max(p.crowd/nearPipelines, minShare), maxBatch) }
