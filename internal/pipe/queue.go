package pipe

import (
	"bytes"
	"hash/maphash"
	"slices"
)

const (
	chains      = 1 << 10 // lists of the requests that may be joined, by their key's hash
	chainSearch = 8       // how many of a list's newest are looked at
)

var chainSeed = maphash.MakeSeed()

// hashKeys prepares runs for queue.add, which runs under a lock.
func hashKeys(runs [][]Call) {
	for _, run := range runs {
		if run[0].Shared > 0 {
			run[0].hash = uint32(maphash.String(chainSeed, run[0].Key))
		}
	}
}

// runLength counts the first calls that are on one key. Such a run is never split.
func runLength(calls []Call) int {
	n := 1
	for n < len(calls) && calls[n].Key == calls[0].Key {
		n++
	}
	return n
}

// A request is a run of calls to send, and the runs that will take its replies.
type request struct {
	runs     [][]Call  // the first is sent
	lone     [1][]Call // where runs is, until another joins
	size     int       // bytes expected, both ways
	ask      bool
	bulk     bool
	firstJob int // once in flight

	// While it may be joined.
	hash uint32
	next *request
	prev **request // what points to it
}

func (r *request) fail(err error) {
	for _, run := range r.runs {
		fail(run, err)
	}
}

// A queue holds a lane's unsent requests. A run can join a request only while it
// is here, so no caller gets the reply to a command sent before it arrived.
type queue struct {
	small  []*request
	bulk   []*request        // of large tickets, which must not hold up the small ones
	open   *[chains]*request // those that may be joined; a map took a twelfth of a hit's time
	unused []*request
}

func (q *queue) empty() bool { return len(q.small)+len(q.bulk) == 0 }

func (q *queue) add(run []Call, bulk bool, sizes *replySizes) {
	ask, shared := false, true
	for i := range run {
		ask, shared = ask || run[i].Ask, shared && run[i].Shared > 0
	}
	hash := run[0].hash
	if shared {
		if r := q.find(hash, run, bulk); r != nil {
			if len(r.runs) == cap(r.runs) {
				r.runs = slices.Grow(r.runs, len(r.runs)) // append would copy a herd five times over
			}
			r.runs, r.ask = append(r.runs, run), r.ask || ask
			return
		}
	}

	r := q.newRequest()
	r.runs, r.size, r.ask, r.bulk = append(r.lone[:0], run), sizes.expect(run), ask, bulk
	if shared {
		head := &q.open[hash%chains]
		if r.hash, r.next, r.prev = hash, *head, head; r.next != nil {
			r.next.prev = &r.next
		}
		*head = r
	}
	if bulk {
		q.bulk = append(q.bulk, r)
	} else {
		q.small = append(q.small, r)
	}
}

// find returns a request that run may join, or nil.
func (q *queue) find(hash uint32, run []Call, bulk bool) *request {
	if q.open == nil {
		q.open = new([chains]*request)
	}
	for r, n := q.open[hash%chains], 0; r != nil && n < chainSearch; r, n = r.next, n+1 {
		if r.hash == hash && r.bulk == bulk && alike(r.runs[0], run) {
			return r
		}
	}
	return nil
}

func alike(a, b []Call) bool {
	if len(a) != len(b) || a[0].Key != b[0].Key {
		return false
	}
	for i := range a {
		x, y, n := a[i].Args, b[i].Args, a[i].Shared
		if n != b[i].Shared || a[i].Texts != b[i].Texts || !slices.EqualFunc(x[:min(n, len(x))], y[:min(n, len(y))], sameArg) {
			return false
		}
	}
	return true
}

func sameArg(a, b any) bool {
	if x, ok := a.([]byte); ok {
		y, ok := b.([]byte)
		return ok && bytes.Equal(x, y)
	}
	return a == b
}

// seal stops further runs from joining r.
func (r *request) seal() {
	if r.prev == nil {
		return
	}
	if *r.prev = r.next; r.next != nil {
		r.next.prev = r.prev
	}
	r.next, r.prev = nil, nil
}

// cut moves one pipeline's worth of requests from the front of list to batch.
func (q *queue) cut(batch []*request, list *[]*request, most int) []*request {
	waiting := *list
	n, taken, size := 0, 0, 0
	for ; n < len(waiting) && taken < most && (size == 0 || size+waiting[n].size <= maxBatchBytes); n++ {
		r := waiting[n]
		r.seal()
		for len(r.runs) > 0 && r.runs[0][0].ticket.abandoned() {
			fail(r.runs[0], errAbandoned)
			r.runs[0], r.runs = nil, r.runs[1:]
		}
		if len(r.runs) > 0 {
			batch = append(batch, r)
			taken++
			size += r.size
		}
	}
	clear(waiting[:n])
	switch {
	case n < len(waiting):
		*list = waiting[n:]
	case cap(waiting) > 4*maxBatch:
		*list = nil
	default:
		*list = waiting[:0]
	}
	return batch
}

// drain empties the queue and returns what it held.
func (q *queue) drain() []*request {
	all := slices.Concat(q.small, q.bulk)
	q.small, q.bulk, q.open = nil, nil, nil
	return all
}

func (q *queue) newRequest() *request {
	last := len(q.unused) - 1
	if last < 0 {
		return new(request)
	}
	r := q.unused[last]
	q.unused = q.unused[:last]
	return r
}

// recycle keeps answered requests for use again, so that a call allocates none.
func (q *queue) recycle(batch []*request) {
	for _, r := range batch {
		if r != nil && len(q.unused) < 2*maxBatch {
			*r = request{}
			q.unused = append(q.unused, r)
		}
	}
	clear(batch)
}
