// Command relaybench measures the leasecache command on each route from a
// database to the cache: the lag from commit to tag, the rate at which it drains
// a backlog beside the rate of tags alone, and its peak memory.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/leasecache/leasecache/lab/internal/relayrig"
)

// The project's goals.
const (
	goalLag    = 10 * time.Millisecond // median, for change data capture
	goalRatio  = 0.5                   // of the rate of tags alone
	goalMemory = 200_000_000           // bytes
)

type settings struct {
	only, command         string
	samples, small, large int
	rounds                int
}

type result struct {
	route        relayrig.Route
	lags         []lag
	small, large drain
}

func main() {
	var s settings
	flag.StringVar(&s.only, "only", "", "measure only the routes whose name contains this `text`, such as CDC")
	flag.StringVar(&s.command, "command", "", "absolute `path` of the leasecache command to measure; by default it is built from this tree")
	flag.IntVar(&s.samples, "samples", 300, "commits timed for the lag")
	flag.IntVar(&s.small, "small", 100_000, "one-row transactions in the first backlog")
	flag.IntVar(&s.rounds, "rounds", 3, "times the first backlog is drained; the median is reported")
	flag.IntVar(&s.large, "large", 1_000_000, "rows in the one transaction of the second backlog")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout, s)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "relaybench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, w io.Writer, s settings) error {
	routes := relayrig.Matching(s.only)
	switch {
	case len(routes) == 0:
		return fmt.Errorf("-only %q matches no route", s.only)
	case min(s.samples, s.small, s.large, s.rounds) < 1:
		return errors.New("-samples, -small, -rounds and -large must be at least 1")
	}
	if s.command == "" {
		command, remove, err := relayrig.BuildCommand(ctx)
		if err != nil {
			return err
		}
		defer remove()
		s.command = command
	}
	var results []result
	for _, route := range routes {
		fmt.Fprintln(w, "measuring", route.Name)
		r, err := measure(ctx, route, s)
		if err != nil {
			return fmt.Errorf("%s: %w", route.Name, err)
		}
		results = append(results, r)
	}
	return report(w, s, results)
}

func measure(ctx context.Context, route relayrig.Route, s settings) (r result, err error) {
	r.route = route
	marker := max(s.small, s.large) + 1
	rig, err := relayrig.Start(ctx, route, marker)
	if err != nil {
		return r, err
	}
	defer rig.Stop()
	b := bench{rig, s.command, marker}
	if r.lags, err = b.measureLags(ctx, s.samples); err != nil {
		return r, err
	}
	if r.small, err = b.drainSmall(ctx, s.small, s.rounds); err != nil {
		return r, err
	}
	r.large, err = b.drainLarge(ctx, s.large)
	return r, err
}

// A bench is a rig whose relay is stopped between measurements.
type bench struct {
	*relayrig.Rig
	command string
	marker  int // an item beyond every backlog
}

func report(w io.Writer, s settings, results []result) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(t, "\ncommit to tag\tsamples\tmedian\tp99\tgoal: under %v for CDC\n", goalLag)
	for _, r := range results {
		for _, l := range r.lags {
			goal := ""
			if !r.route.Outbox {
				goal = verdict(l.quantile(0.5) < goalLag)
			}
			fmt.Fprintf(t, "%s%s\t%d\t%.2f ms\t%.2f ms\t%s\n", r.route.Name, l.by, len(l.sorted),
				l.quantile(0.5).Seconds()*1000, l.quantile(0.99).Seconds()*1000, goal)
		}
	}
	drains := func(title string, pick func(result) drain) {
		fmt.Fprintf(t, "\n%s\trows/s\ttags alone/s\tratio\tgoal: %v\tpeak RSS\tgoal: under %d MB\n", title, goalRatio, goalMemory/1_000_000)
		for _, r := range results {
			d := pick(r)
			fmt.Fprintf(t, "%s\t%.0f\t%.0f\t%.2f\t%s\t%d MB\t%s\n", r.route.Name, d.rate, d.alone,
				d.ratio(), verdict(d.ratio() >= goalRatio), d.peakRSS/1_000_000, verdict(d.peakRSS < goalMemory))
		}
	}
	drains(fmt.Sprintf("%d one-row transactions, all cached", s.small), func(r result) drain { return r.small })
	drains(fmt.Sprintf("one transaction of %d rows, 1%% cached", s.large), func(r result) drain { return r.large })
	return t.Flush()
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}
