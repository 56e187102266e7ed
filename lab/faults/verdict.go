package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/leasecache/leasecache/lab/internal/history"
)

// row is the outcome of a scenario.
type row struct {
	scenario
	tally
	took time.Duration
	err  error // why it failed
}

type tally struct{ injected, operations, writes, loads, localHits, violations int }

// judge plays a scenario and checks what it recorded.
func judge(ctx context.Context, s scenario, set settings) row {
	start := time.Now()
	rec, playErr := play(ctx, s, set)
	result, checkErr := history.Check(rec.ops, s.guarantee, patience)
	r := row{scenario: s, took: time.Since(start), err: errors.Join(playErr, checkErr), tally: tally{
		injected: rec.injected, operations: len(rec.ops), writes: rec.writes, loads: int(rec.loads),
		localHits: int(rec.localHits), violations: len(result.Violations) + len(rec.immortal),
	}}
	if len(rec.immortal) > 0 {
		r.err = errors.Join(r.err, fmt.Errorf("keys without an expiry: %q", rec.immortal))
	}
	switch found := len(result.Violations) > 0; {
	case s.control() && !found:
		r.err = errors.Join(r.err, errors.New("a control must show violations, and this one showed none"))
	case !s.control() && found:
		view := filepath.Join(set.views, fmt.Sprintf("faults-%s-%d.html", strings.ReplaceAll(s.name, "/", "-"), set.seed))
		r.err = errors.Join(r.err,
			fmt.Errorf("%d reads broke %q, among them %v\nview: %s", len(result.Violations), s.guarantee, result.Violations[0], view),
			os.MkdirAll(set.views, 0o750), result.WriteView(view))
	}
	return r
}

func (r row) String() string {
	line := fmt.Sprintf("%-22s %5.1fs", r.name, r.took.Seconds())
	if r.err != nil {
		return "FAIL " + line + strings.ReplaceAll("\n"+r.err.Error(), "\n", "\n     ")
	}
	return "ok   " + line
}

// writeTable writes Markdown that is also aligned for a terminal.
func writeTable(out io.Writer, rows []row) {
	w := tabwriter.NewWriter(out, 0, 0, 1, ' ', 0)
	line := func(cells ...string) { fmt.Fprintf(w, "| %s\t|\n", strings.Join(cells, "\t| ")) }
	counts := func(t tally, note string, labels ...string) {
		cells := strings.Fields(fmt.Sprint(t.injected, t.operations, t.writes, t.loads, t.localHits))
		line(append(append(labels, cells...), fmt.Sprint(t.violations, note))...)
	}
	line("Scenario", "Workload", "Fault", "Guarantee", "Faults", "Operations", "Writes", "Loads", "Local hits", "Violations")
	line("---", "---", "---", "---", "--:", "--:", "--:", "--:", "--:", "--:")
	var sum tally
	for _, r := range rows {
		var note string
		switch {
		case r.err != nil:
			note = " (FAILED)"
		case r.control():
			note = " (expected)"
		}
		counts(r.tally, note, r.name, r.workload.String(), r.label, r.guarantee.String())
		if !r.control() {
			sum = tally{
				sum.injected + r.injected, sum.operations + r.operations, sum.writes + r.writes,
				sum.loads + r.loads, sum.localHits + r.localHits, sum.violations + r.violations,
			}
		}
	}
	counts(sum, "", "all but the controls", "", "", "")
	w.Flush()
}
