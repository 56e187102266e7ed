package history

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// Result is the verdict on a history.
type Result struct {
	// Violations lists the offending reads, by key and then by time.
	Violations []Violation

	guarantee Guarantee
	excerpt   []Op // the operations around Violations[0]
}

// Check judges each key twice. A sweep in time order names every offending
// read, which Porcupine cannot. Porcupine then checks the key's whole history
// if the sweep found nothing, and the operations around the first offence
// otherwise. It is an error if they disagree, or if Porcupine needs more than
// timeout for one key.
func Check(ops []Op, g Guarantee, timeout time.Duration) (Result, error) {
	byKey := map[int][]Op{}
	for _, op := range ops {
		byKey[op.Key] = append(byKey[op.Key], op)
	}
	result := Result{guarantee: g}
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		ops := byKey[key]
		found := sweep(ops, g)
		want := porcupine.Ok
		if len(found) > 0 {
			ops = excerpt(ops, found[0])
			if result.excerpt == nil {
				result.excerpt = ops
			}
			result.Violations = append(result.Violations, found...)
			want = porcupine.Illegal
		}
		model, operations := translate(ops, g)
		switch got := porcupine.CheckOperationsTimeout(model, operations, timeout); got {
		case want:
		case porcupine.Unknown:
			return result, fmt.Errorf("key %d: Porcupine reached no verdict on %d operations in %v", key, len(ops), timeout)
		default:
			return result, fmt.Errorf("key %d: the sweep found %d violations, but Porcupine says %s", key, len(found), got)
		}
	}
	return result, nil
}

// WriteView writes Porcupine's HTML view of the first violation, if any.
func (r Result) WriteView(path string) error {
	if len(r.Violations) == 0 {
		return nil
	}
	model, operations := translate(r.excerpt, r.guarantee)
	_, info := porcupine.CheckOperationsVerbose(model, operations, time.Minute)
	return porcupine.VisualizePath(model, info, path)
}

// moment is a point at which an operation starts to matter.
type moment struct {
	at   int64
	kind int
	op   *Op
}

// The kinds of moment, in the order that breaks a tie: two operations that
// only touch are concurrent.
const (
	readBegins = iota
	bindsAll
	bindsOwnProcess
)

// sweep returns the offending reads of one key. It gives each read of an
// absent row the lowest deleted version that the guarantee allows, in place:
// no other choice leaves later reads more room.
func sweep(ops []Op, g Guarantee) []Violation {
	began := map[int64]int64{0: 0}
	var moments []moment
	for i := range ops {
		op := &ops[i]
		if op.Write {
			began[op.Version] = op.Call
		} else {
			moments = append(moments, moment{op.Call, readBegins, op})
		}
		if op.Return != Never && (op.Write || g.Linearizable) {
			moments = append(moments, moment{op.Return + int64(g.Lag), bindsAll, op})
		}
		if op.Failed != 0 {
			moments = append(moments, moment{op.Failed + int64(g.Lag), bindsOwnProcess, op})
		}
	}
	slices.SortFunc(moments, func(a, b moment) int {
		return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.kind, b.kind))
	})

	var found []Violation
	floor, own := &Op{}, map[int]*Op{}
	for _, m := range moments {
		switch op := m.op; m.kind {
		case bindsAll:
			if _, written := began[op.Version]; written {
				floor = newer(floor, op)
			}
		case bindsOwnProcess:
			own[op.Process] = newer(op, own[op.Process])
		case readBegins:
			least := newer(floor, own[op.Process])
			if op.Version == Absent {
				op.Version = deletedVersion(least.Version, op.Return, began)
			}
			if call, written := began[op.Version]; !written || call > op.Return {
				found = append(found, Violation{Read: *op})
			} else if op.Version < least.Version {
				found = append(found, Violation{Read: *op, Missed: least})
			}
		}
	}
	return found
}

func newer(a, b *Op) *Op {
	if b != nil && b.Version > a.Version {
		return b
	}
	return a
}

// deletedVersion returns the first deleted version from least on, if its write
// had begun by the given time. Otherwise the read is wrong, and it returns the
// deleted version before least, or Absent if there is none.
func deletedVersion(least, by int64, began map[int64]int64) int64 {
	v := least
	for !Deleted(v) {
		v++
	}
	if call, written := began[v]; written && call <= by {
		return v
	}
	for v--; v > Absent && !Deleted(v); v-- {
	}
	return v
}

// excerpt returns the operations that prove v, and a few reads before it.
// Porcupine must try every order before it calls a history illegal, which it
// can do only for a short one.
func excerpt(ops []Op, v Violation) []Op {
	const context = 8
	var reads []Op
	for _, op := range ops {
		if !op.Write && op.Call < v.Read.Call && (v.Missed == nil || op != *v.Missed) {
			reads = append(reads, op)
		}
	}
	slices.SortFunc(reads, byCall)
	kept := append(reads[max(0, len(reads)-context):], v.Read)
	versions := map[int64]bool{}
	if v.Missed != nil {
		versions[v.Missed.Version] = true
		if !v.Missed.Write {
			kept = append(kept, *v.Missed)
		}
	}
	for _, op := range kept {
		versions[op.Version] = true
	}
	for _, op := range ops {
		if op.Write && versions[op.Version] {
			kept = append(kept, op)
		}
	}
	return kept
}

func byCall(a, b Op) int { return cmp.Compare(a.Call, b.Call) }
