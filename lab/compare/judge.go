package main

import (
	"math"
	"slices"
	"time"
)

// outcome is what happened to one request.
type outcome struct {
	request
	late    time.Duration // from its place in the schedule to start
	start   time.Time
	end     time.Time // for a writer that crashed, the moment of its commit
	version int64     // that was read or written
}

// result is what one strategy is judged by.
type result struct {
	strategy strategy

	staleReads        int
	staleWithoutCrash int // the stale reads that no crashed writer explains
	leftStale         int
	longestStale      time.Duration

	peakQueries  int // statements in the busiest second
	peakHotLoads int // loads of the hot keys in their busiest second

	readP50, readP99   time.Duration
	writeP50, writeP99 time.Duration

	lateP99 time.Duration // how far behind their schedule requests began
}

// history holds the writes of each row.
type history map[int][]outcome

func newHistory(outcomes []outcome) history {
	h := history{}
	for _, o := range outcomes {
		if o.write {
			h[o.row] = append(h[o.row], o)
		}
	}
	return h
}

// staleness returns how long before the read began a newer write had ended, or
// 0 if none had: a read that overlaps a write may return either value.
// survivor tells that one of the missed writers lived to finish its protocol.
func (h history) staleness(read outcome) (age time.Duration, survivor bool) {
	for _, w := range h[read.row] {
		if w.version > read.version && w.end.Before(read.start) {
			age = max(age, read.start.Sub(w.end))
			survivor = survivor || !w.crash
		}
	}
	return age, survivor
}

// staleRows returns how many rows have a stale read, and the greatest staleness.
func (h history) staleRows(reads []outcome) (rows int, longest time.Duration) {
	stale := map[int]bool{}
	for _, read := range reads {
		if age, _ := h.staleness(read); age > 0 {
			stale[read.row] = true
			longest = max(longest, age)
		}
	}
	return len(stale), longest
}

// judge scores the workload's outcomes and the last reads made after it.
func judge(outcomes, lastReads []outcome) result {
	var (
		r                   result
		reads, writes, late []time.Duration
		h                   = newHistory(outcomes)
	)
	r.leftStale, r.longestStale = h.staleRows(lastReads)
	for _, o := range outcomes {
		late = append(late, o.late)
		switch {
		case o.crash:
		case o.write:
			writes = append(writes, o.end.Sub(o.start))
		default:
			reads = append(reads, o.end.Sub(o.start))
			age, survivor := h.staleness(o)
			r.longestStale = max(r.longestStale, age)
			if age > 0 {
				r.staleReads++
			}
			if survivor {
				r.staleWithoutCrash++
			}
		}
	}
	r.readP50, r.readP99 = percentiles(reads)
	r.writeP50, r.writeP99 = percentiles(writes)
	_, r.lateP99 = percentiles(late)
	return r
}

// percentiles sorts latencies and returns their p50 and p99, by nearest rank.
func percentiles(latencies []time.Duration) (p50, p99 time.Duration) {
	if len(latencies) == 0 {
		return 0, 0
	}
	slices.Sort(latencies)
	rank := func(p float64) time.Duration { return latencies[int(math.Ceil(p*float64(len(latencies))))-1] }
	return rank(0.5), rank(0.99)
}

// peakPerSecond returns the most of the ascending times that any one second holds.
func peakPerSecond(times []time.Time) int {
	peak, first := 0, 0
	for last, t := range times {
		for t.Sub(times[first]) >= time.Second {
			first++
		}
		peak = max(peak, last-first+1)
	}
	return peak
}
