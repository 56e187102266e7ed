package pipe

import (
	"context"
	"hash/maphash"
	"sync/atomic"
	"time"
)

const (
	largeSize   = 32 << 10  // bytes from which a call travels apart from the small ones
	slowestLink = 128 << 10 // bytes a second; a transfer slower than this has stalled
	valueField  = "value"   // the one field of an entry that can be large
)

// replySizes remembers which commands had large replies. It forgets at random.
type replySizes struct {
	table atomic.Pointer[sizeTable] // nil until there has been one
}

type sizeTable struct {
	seed  maphash.Seed
	slots [1 << 13]atomic.Uint64 // the top half of a command's hash, then its reply's size
}

func (t *sizeTable) slot(c *Call) (slot *atomic.Uint64, mark uint64) {
	var name string
	if c.Source != "" {
		name, _ = c.Args[1].(string)
	} else if len(c.Args) > 0 {
		name, _ = c.Args[0].(string)
	}
	hash := maphash.Comparable(t.seed, [2]string{c.Key, name})
	return &t.slots[hash%uint64(len(t.slots))], hash >> 32
}

// expect returns how many bytes run is likely to move.
func (s *replySizes) expect(run []Call) (size int) {
	t := s.table.Load()
	for i := range run {
		size += run[i].Size
		if t != nil {
			slot, mark := t.slot(&run[i])
			if known := slot.Load(); known>>32 == mark {
				size += int(uint32(known))
			}
		}
	}
	return size
}

func (s *replySizes) note(c *Call, o outcome) {
	if o.err == nil {
		s.set(c, sizeOf(o.reply))
	}
}

func (s *replySizes) set(c *Call, size int) {
	if size >= largeSize && s.table.Load() == nil {
		s.table.CompareAndSwap(nil, &sizeTable{seed: maphash.MakeSeed()})
	}
	t := s.table.Load()
	if t == nil {
		return
	}
	if slot, mark := t.slot(c); size >= largeSize {
		slot.Store(mark<<32 | uint64(min(size, 1<<30)))
	} else if slot.Load()>>32 == mark {
		slot.Store(0)
	}
}

func sizeOf(reply any) (size int) {
	switch r := reply.(type) {
	case string:
		return len(r)
	case *Texts:
		for _, text := range r {
			size += len(text)
		}
	case []any:
		for _, element := range r {
			size += sizeOf(element)
		}
	}
	return size
}

// weigh finds out why w's pipeline is slow. go-redis does not show a reply's
// progress, so it asks for the sizes of the entries on another connection. An
// answer also shows that the node is not silent. l.mu must be held.
func (l *lane) weigh(w *worker) {
	side := &sender{home: l.node, life: context.Background(), values: w.values}
	for _, r := range w.batch {
		if r != nil {
			key := r.runs[0][0].Key
			side.jobs = append(side.jobs, job{key: key, args: []any{"hstrlen", key, valueField}})
		}
	}
	serial := w.serial
	go func() {
		side.send()
		l.mu.Lock()
		var small []*request
		if w.batch != nil && w.serial == serial && !w.dismissed {
			if side.fault() == nil {
				small = l.weighed(w, side.jobs)
			} else {
				w.weighAt = w.age + 1
			}
		}
		l.mu.Unlock()
		for _, r := range small {
			l.enqueue(r.bulk, r.runs...)
		}
	}()
}

// weighed gives more time to a pipeline that has much to move. If that was not
// foreseen, it also takes out the small requests, which are to be sent again.
func (l *lane) weighed(w *worker, sizes []job) (small []*request) {
	total, largest := 0, 0
	for _, r := range w.batch {
		if r != nil {
			stored, _ := sizes[0].reply.(int64)
			r.size, sizes = max(r.size, int(stored)), sizes[1:]
			total, largest = total+r.size, max(largest, r.size)
		}
	}
	if total < largeSize || time.Duration(w.age-ticks)*l.tick() > time.Duration(total/(slowestLink/1000))*time.Millisecond {
		return nil
	}
	w.ticksLeft, w.weighAt = l.allowance(w.batch), w.age+2
	if l.kind != 0 || largest < largeSize {
		return nil
	}
	// go-redis allows a whole pipeline one ReadTimeout, and then starts it over.
	// Cancelling lets this attempt finish. If it fails, the large lane takes over.
	w.cancel()
	for i, r := range w.batch {
		if r != nil && r.size < largeSize && !r.runs[0][0].ticket.abandoned() { // who left may still want this reply
			small, w.batch[i] = append(small, r), nil
		}
	}
	return small
}
