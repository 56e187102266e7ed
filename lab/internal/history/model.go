package history

import (
	"fmt"
	"maps"
	"slices"

	"github.com/anishathalye/porcupine"
)

// state is a key as the models see it.
type state struct {
	version int64
	reads   int // linearized so far
}

// translate returns the Porcupine model of g, and one key's history for it.
func translate(ops []Op, g Guarantee) (porcupine.Model, []porcupine.Operation) {
	ops = slices.SortedFunc(slices.Values(ops), byCall)
	writes := map[int64]Op{}
	var failed []Op
	var end int64
	for _, op := range ops {
		if op.Write {
			writes[op.Version] = op
		}
		if op.Failed != 0 {
			failed = append(failed, op)
		}
		end = max(end, op.Call)
		if op.Return != Never {
			end = max(end, op.Return)
		}
	}

	// possible holds what does not depend on the order: the version was being
	// written, and is not older than a failed write of the reader's own.
	possible := func(read Op) bool {
		if w, ok := writes[read.Version]; read.Version != 0 && (!ok || w.Call > read.Return) {
			return false
		}
		return !slices.ContainsFunc(failed, func(w Op) bool {
			return w.Process == read.Process && w.Version > read.Version && w.Failed+int64(g.Lag) < read.Call
		})
	}
	step := lowerBound
	if g.Linearizable {
		step = register(ops)
	}
	model := porcupine.Model{
		Init: func() any { return state{} },
		Step: func(s, input, _ any) (bool, any) {
			op := input.(Op)
			ok, next := step(s.(state), op)
			return ok && (op.Write || possible(op)), next
		},
		DescribeOperation: func(input, _ any) string { return input.(Op).String() },
		DescribeState:     func(s any) string { return fmt.Sprintf("v%d", s.(state).version) },
	}

	var operations []porcupine.Operation
	var lanes []int64 // the view draws one row for each; this is when it is free
	for _, op := range ops {
		call, ret := op.Call, min(op.Return, end)
		if op.Write && !g.Linearizable {
			if op.Return == Never {
				continue
			}
			// The write binds readers from this instant on, and no earlier.
			call, ret = ret+int64(g.Lag), ret+int64(g.Lag)
		}
		lane := slices.IndexFunc(lanes, func(free int64) bool { return free < call })
		if lane < 0 {
			lane, lanes = len(lanes), append(lanes, 0)
		}
		lanes[lane] = ret
		operations = append(operations, porcupine.Operation{ClientId: lane, Input: op, Call: call, Return: ret})
	}
	return model, operations
}

// lowerBound is the model in which a read may be newer than the last write.
func lowerBound(s state, op Op) (bool, state) {
	if op.Write {
		return true, state{version: max(s.version, op.Version)}
	}
	return op.Version >= s.version, s
}

// register is the model of a register whose writes take effect in the
// database's order. Any legal order puts a write after all reads of older
// versions. Saying so in the model excludes no history, and spares Porcupine a
// search that is exponential in the number of readers waiting on one lease.
func register(ops []Op) func(state, Op) (bool, state) {
	reads, written := map[int64]int{}, map[int64]bool{}
	for _, op := range ops {
		if op.Write {
			written[op.Version] = true
		} else {
			reads[op.Version]++
		}
	}
	before := map[int64]state{}
	last := state{reads: reads[0]}
	for _, v := range slices.Sorted(maps.Keys(written)) {
		before[v] = last
		last = state{v, last.reads + reads[v]}
	}
	return func(s state, op Op) (bool, state) {
		if op.Write {
			return s == before[op.Version], state{op.Version, s.reads}
		}
		return op.Version == s.version, state{s.version, s.reads + 1}
	}
}
