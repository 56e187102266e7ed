package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// column is one measure, for the table and the chart. Lower is always better.
type column struct {
	title string
	cell  func(result) (size float64, text string)
}

var (
	staleColumns = []column{
		countColumn("Stale reads", func(r result) int { return r.staleReads }),
		countColumn("Not due to a crash", func(r result) int { return r.staleWithoutCrash }),
		countColumn("Entries left stale", func(r result) int { return r.leftStale }),
		{"Longest staleness", func(r result) (float64, string) {
			if r.leftStale > 0 { // and growing, until the ttl or the next write
				return r.longestStale.Seconds(), "> " + duration(r.longestStale)
			}
			return r.longestStale.Seconds(), duration(r.longestStale)
		}},
	}
	costColumns = []column{
		countColumn("Peak queries/s", func(r result) int { return r.peakQueries }),
		countColumn("Peak hot-key loads/s", func(r result) int { return r.peakHotLoads }),
		timeColumn("Read p50", func(r result) time.Duration { return r.readP50 }),
		timeColumn("Read p99", func(r result) time.Duration { return r.readP99 }),
	}
	writeColumns = []column{
		timeColumn("Write p50", func(r result) time.Duration { return r.writeP50 }),
		timeColumn("Write p99", func(r result) time.Duration { return r.writeP99 }),
	}
)

func countColumn(title string, get func(result) int) column {
	return column{title, func(r result) (float64, string) { return float64(get(r)), count(float64(get(r))) }}
}

func timeColumn(title string, get func(result) time.Duration) column {
	return column{title, func(r result) (float64, string) { return get(r).Seconds(), duration(get(r)) }}
}

// table lays the results out as Markdown that also lines up in a terminal.
func table(results []result, columns []column) string {
	rows := [][]string{{"Strategy"}}
	for _, c := range columns {
		rows[0] = append(rows[0], c.title)
	}
	for _, r := range results {
		row := []string{r.strategy.name}
		for _, c := range columns {
			_, text := c.cell(r)
			row = append(row, text)
		}
		rows = append(rows, row)
	}
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, text := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(text))
		}
	}

	var b strings.Builder
	for n, row := range rows {
		fmt.Fprintf(&b, "| %-*s |", widths[0], row[0])
		for i := 1; i < len(row); i++ {
			fmt.Fprintf(&b, " %*s |", widths[i], row[i])
		}
		if n == 0 {
			b.WriteString("\n|" + strings.Repeat("-", widths[0]+2) + "|")
			for _, width := range widths[1:] {
				b.WriteString(strings.Repeat("-", width+1) + ":|")
			}
		}
		b.WriteString("\n")
	}
	return b.String()
}

// count rounds n and groups its digits.
func count(n float64) string {
	s := strconv.FormatFloat(n, 'f', 0, 64)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

// duration gives about as many digits as a run can repeat.
func duration(d time.Duration) string {
	ms := float64(d) / float64(time.Millisecond)
	switch {
	case d == 0:
		return "0"
	case ms < 0.995:
		return fmt.Sprintf("%.2f ms", ms)
	case ms < 9.95:
		return fmt.Sprintf("%.1f ms", ms)
	case ms < 999.5:
		return fmt.Sprintf("%.0f ms", ms)
	default:
		return fmt.Sprintf("%.1f s", d.Seconds())
	}
}
