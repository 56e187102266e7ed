package main

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func at(ms int) time.Time { return time.UnixMilli(int64(ms)) }

func wrote(row int, version int64, start, end int, crash bool) outcome {
	return outcome{request: request{row: row, write: true, crash: crash}, version: version, start: at(start), end: at(end)}
}

func saw(row int, version int64, start, end int) outcome {
	return outcome{request: request{row: row}, version: version, start: at(start), end: at(end)}
}

func TestJudgeCountsOnlyReadsThatBeganAfterANewerWriteEnded(t *testing.T) {
	r := judge([]outcome{
		wrote(0, 2, 10, 20, false),
		wrote(0, 3, 30, 40, true),
		saw(0, 1, 15, 25), // overlaps the write
		saw(0, 2, 15, 16), // early, not stale
		saw(1, 1, 90, 91), // another row
		saw(0, 1, 70, 72), // 50 ms behind a writer that lived
		saw(0, 2, 80, 83), // 40 ms behind the one that crashed
	}, []outcome{saw(0, 3, 100, 101)})

	assert.Equal(t, result{
		staleReads: 2, staleWithoutCrash: 1, longestStale: 50 * time.Millisecond,
		readP50: 2 * time.Millisecond, readP99: 10 * time.Millisecond,
		writeP50: 10 * time.Millisecond, writeP99: 10 * time.Millisecond,
	}, r)
}

func TestJudgeCountsAnEntryLeftStaleOnceForAllInstances(t *testing.T) {
	r := judge([]outcome{wrote(0, 2, 10, 20, false), wrote(1, 2, 10, 20, false)},
		[]outcome{saw(0, 1, 500, 501), saw(0, 1, 520, 521), saw(0, 2, 500, 501), saw(1, 2, 500, 501)})

	assert.Equal(t, 1, r.leftStale)
	assert.Equal(t, 500*time.Millisecond, r.longestStale)
	assert.Zero(t, r.staleReads, "the probe is no part of the workload")
}

func TestPeakSlidesAcrossSecondBoundaries(t *testing.T) {
	assert.Equal(t, 4, peakPerSecond([]time.Time{at(0), at(900), at(950), at(1000), at(1100), at(1950)}))
	assert.Zero(t, peakPerSecond(nil))
}
