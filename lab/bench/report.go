package main

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/leasecache/leasecache/lab/internal/page"
)

// A report is one section's Markdown. It is printed as it grows.
type report struct {
	text   strings.Builder
	header string   // of the last table
	missed []string // targets
}

func (r *report) write(text string) {
	fmt.Print(text)
	r.text.WriteString(text)
}

// row adds to the last table if it has this header, and otherwise starts one.
func (r *report) row(header string, cells ...string) {
	if r.header != header {
		r.header = header
		r.write("\n" + header)
	}
	r.write(page.Row(cells...))
}

func (r *report) note(format string, args ...any) {
	r.write("\n" + fmt.Sprintf(format, args...) + "\n")
}

var figureHeader = page.Header(1, "Figure", "Measured", "Target")

func (r *report) fact(name, measured string) { r.row(figureHeader, name, measured, "") }

func (r *report) target(name string, got float64, want goal) {
	r.row(figureHeader, name, fmt.Sprintf("%.2f", got), r.judge(name, got, want))
}

// A goal is a bound on a figure. The zero value is none.
type goal struct {
	bound float64
	upper bool
}

func atLeast(bound float64) goal { return goal{bound, false} }
func atMost(bound float64) goal  { return goal{bound, true} }

// tooClose reports whether the median of samples may be on its side of the bound
// by chance: they fall on the two sides within two standard deviations of evenly.
func (g goal) tooClose(samples []float64) bool {
	lead := 0.0
	for _, x := range samples {
		lead += float64(cmp.Compare(x, g.bound))
	}
	return g.bound != 0 && lead*lead < 4*float64(len(samples))
}

// judge returns the cell that shows want, and whether got meets it.
func (r *report) judge(name string, got float64, want goal) string {
	if want.bound == 0 {
		return ""
	}
	cell, met := fmt.Sprint("≥ ", want.bound), got >= want.bound
	if want.upper {
		cell, met = fmt.Sprint("≤ ", want.bound), got <= want.bound
	}
	if met {
		return cell
	}
	r.missed = append(r.missed, fmt.Sprintf("%s: %.2f, wanted %s", name, got, cell))
	return cell + ", **missed**"
}

// figure gives three significant digits, which is more than a rerun repeats.
func figure(x float64) string {
	x, _ = strconv.ParseFloat(fmt.Sprintf("%.3g", x), 64) // it parses whatever Sprintf gives
	if math.Abs(x) < 1000 {
		return strconv.FormatFloat(x, 'f', -1, 64)
	}
	return page.Number(int(x))
}

func duration(d time.Duration) string {
	switch {
	case d >= time.Second:
		return figure(d.Seconds()) + " s"
	case d >= time.Millisecond:
		return figure(d.Seconds()*1e3) + " ms"
	default:
		return figure(d.Seconds()*1e6) + " µs"
	}
}

func plural(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return page.Number(n) + " " + many
}
