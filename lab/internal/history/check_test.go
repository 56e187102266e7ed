package history

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"
)

func write(version, call, ret int64) Op {
	return Op{Write: true, Version: version, Call: call, Return: ret}
}

func read(version, call, ret int64) Op { return Op{Version: version, Call: call, Return: ret} }

func TestEachGuaranteeRejectsWhatItForbids(t *testing.T) {
	failed := Op{Write: true, Version: 1, Process: 7, Call: 1, Failed: 2, Return: Never}
	guarantees := [3]Guarantee{{Linearizable: true}, {}, {Lag: 10}}
	for name, tc := range map[string]struct {
		ops  []Op
		want [3]int
	}{
		"old value during a write":    {[]Op{write(1, 1, 5), read(0, 5, 6)}, [3]int{0, 0, 0}},
		"back in time during a write": {[]Op{write(1, 1, 9), read(1, 2, 3), read(0, 4, 5)}, [3]int{1, 0, 0}},
		"old value within the lag":    {[]Op{write(1, 1, 2), read(0, 12, 13)}, [3]int{1, 1, 0}},
		"old value after the lag":     {[]Op{write(1, 1, 2), read(0, 13, 14), read(0, 15, 16)}, [3]int{2, 2, 2}},
		"write that never ends":       {[]Op{write(1, 1, Never), read(0, 50, 51), read(1, 52, 53)}, [3]int{0, 0, 0}},
		"value from the future":       {[]Op{read(1, 1, 2), write(1, 3, 4)}, [3]int{1, 1, 1}},
		"value nobody wrote":          {[]Op{read(9, 1, 2), read(0, 3, 4)}, [3]int{1, 1, 1}},
		"deleted row":                 {[]Op{write(5, 1, 2), read(Absent, 30, 31)}, [3]int{0, 0, 0}},
		"row that came back":          {[]Op{write(5, 1, 2), write(6, 3, 4), read(Absent, 30, 31)}, [3]int{1, 1, 1}},
		"row never deleted":           {[]Op{read(Absent, 1, 2)}, [3]int{1, 1, 1}},
		"another's failed tag":        {[]Op{failed, read(0, 30, 31)}, [3]int{0, 0, 0}},
		"own failed tag":              {[]Op{failed, {Process: 7, Call: 30, Return: 31}}, [3]int{1, 1, 1}},
		"write of another key":        {[]Op{write(1, 1, 2), {Key: 1, Call: 30, Return: 31}}, [3]int{0, 0, 0}},
	} {
		t.Run(name, func(t *testing.T) {
			for i, g := range guarantees {
				result, err := Check(tc.ops, g, time.Minute)
				require.NoError(t, err, g)
				require.Len(t, result.Violations, tc.want[i], g)
			}
		})
	}
}

// The reference has none of the shortcuts: no counting of reads, and no
// choosing of a version for an absent row.
func TestVerdictMatchesAPlainRegister(t *testing.T) {
	plain := porcupine.Model{
		Init: func() any { return int64(0) },
		Step: func(s, input, _ any) (bool, any) {
			op, version := input.(Op), s.(int64)
			if op.Write {
				return op.Version == version+1, op.Version
			}
			return op.Version == version || op.Version == Absent && Deleted(version), s
		},
	}
	rng := rand.New(rand.NewPCG(1, 1))
	verdicts := map[bool]int{}
	for range 1000 {
		var ops []Op
		for v := int64(1); v <= 14; v++ {
			ops = append(ops, write(v, 10*v-rng.Int64N(20), 10*v+rng.Int64N(40)))
			seen := max(0, v-rng.Int64N(6)/4-rng.Int64N(20)/19)
			if Deleted(seen) {
				seen = Absent
			}
			call := 10*v + rng.Int64N(20)
			ops = append(ops, read(seen, call, call+rng.Int64N(10)))
		}
		var operations []porcupine.Operation
		for _, op := range ops {
			operations = append(operations, porcupine.Operation{Input: op, Call: op.Call, Return: op.Return})
		}
		legal := porcupine.CheckOperations(plain, operations)
		verdicts[legal]++
		result, err := Check(ops, Guarantee{Linearizable: true}, time.Minute)
		require.NoError(t, err)
		require.Equal(t, legal, len(result.Violations) == 0, "%+v", ops)
	}
	require.Greater(t, min(verdicts[true], verdicts[false]), 100, verdicts)
}

func TestTimeOutIsNotAPass(t *testing.T) {
	var ops []Op
	for i := range int64(20000) {
		ops = append(ops, read(0, i, i+1))
	}
	_, err := Check(ops, Guarantee{Linearizable: true}, time.Nanosecond)
	require.ErrorContains(t, err, "no verdict")
}

func TestViewShowsTheViolation(t *testing.T) {
	result, err := Check([]Op{write(1, 1, 2), read(0, 3, 4)}, Guarantee{}, time.Minute)
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "view.html")
	require.NoError(t, result.WriteView(path))
	page, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Contains(t, string(page), "read of v0 by process 0")
}
