// Command bench measures leasecache beside its last release, go-redis and rueidis,
// on Redis servers that it starts itself. Peers run in alternating rounds of one
// run, and each figure or ratio is the median of its rounds. It prints Markdown.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"runtime/pprof"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache/internal/testserver"
	"github.com/leasecache/leasecache/lab/internal/page"
	"github.com/leasecache/leasecache/lab/internal/release"
)

var (
	only    = flag.String("run", "", "run only the sections that match this regular expression")
	rounds  = flag.Int("rounds", 41, "rounds for each peer")
	round   = flag.Duration("round", 100*time.Millisecond, "length of a round")
	profile = flag.String("cpuprofile", "", "write a CPU profile to this file")
	update  = flag.String("update", "", "also write the tables into this `page`, such as docs/evidence/performance.md")
	child   = flag.String("child", "", "run as one of the benchmark's other processes")
)

type section struct {
	name string
	run  func(*bench)
}

var sections = []section{
	{"hits", hits},
	{"strong", strongHits},
	{"misses", misses},
	{"tags", tags},
	{"dependencies", dependencies},
	{"shapes", shapes},
	{"latency", latency},
	{"herd", herd},
	{"storm", storm},
	{"wake", wake},
	{"size", size},
	{"cluster", cluster},
	{"local", localHits},
	{"zipf", zipf},
	{"fleet", fleet},
}

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	if *child != "" {
		return runChild(*child, flag.Arg(0))
	}
	chosen, err := choose(*only)
	switch {
	case err != nil:
		return err
	case flag.NArg() > 0:
		return fmt.Errorf("unexpected argument %q; select sections with -run", flag.Arg(0))
	case *rounds < 1 || *round <= 0:
		return errors.New("-rounds and -round must be positive")
	case !release.Requested():
		return release.Go(context.Background(), append([]string{"run", release.Module + "/lab/bench"}, os.Args[1:]...)...)
	}
	if *profile != "" {
		out, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer out.Close()
		if err := pprof.StartCPUProfile(out); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	return runAll(chosen)
}

func choose(pattern string) ([]section, error) {
	re, err := regexp.Compile(pattern)
	if err != nil {
		return nil, fmt.Errorf("-run: %w", err)
	}
	var chosen []section
	var names []string
	for _, s := range sections {
		if names = append(names, s.name); re.MatchString(s.name) {
			chosen = append(chosen, s)
		}
	}
	if len(chosen) == 0 {
		return nil, fmt.Errorf("-run %q matches none of %v", pattern, names)
	}
	return chosen, nil
}

// runAll goes on after a section has failed, and returns its error at the end.
func runAll(chosen []section) (failures error) {
	start := time.Now()
	var missed []string
	for _, s := range append([]section{{"machine", machine}}, chosen...) {
		fmt.Printf("\n### %s\n", s.name)
		began := time.Now()
		r, err := runSection(s.run)
		if err == nil && *update != "" {
			err = page.Fill(*update, s.name, r.text.String())
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", s.name, err))
		}
		missed = append(missed, r.missed...)
		fmt.Printf("\n(%v)\n", time.Since(began).Round(time.Second))
	}
	fmt.Printf("\nTargets missed, in %v: %d\n", time.Since(start).Round(time.Second), len(missed))
	for _, name := range missed {
		fmt.Println("-", name)
	}
	return failures
}

func machine(b *bench) {
	version := must(b.redis().(*redis.Client).InfoMap(b.ctx, "server").Result())["Server"]["redis_version"]
	b.note("Redis %s, %s and the benchmark shared %d cores (%s), over loopback. Each peer had %d rounds of %s. The release is commit %.7s.",
		version, runtime.Version(), runtime.NumCPU(), cpuModel(), *rounds, duration(*round), release.Commit)
}

// A bench is one section's server and clients.
type bench struct {
	ctx      context.Context // cancellable, as a request's is
	addr     string
	connect  func() redis.UniversalClient
	servers  []redis.UniversalClient // one client for each deployment, to read its CPU time
	cleanups []func()
	*report
}

// failure carries an error out of a section, past many calls that cannot go on without it.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func runSection(section func(*bench)) (r *report, err error) {
	ctx, cancel := context.WithCancel(context.Background())
	r = &report{}
	b := &bench{ctx: ctx, report: r}
	defer func() {
		for _, cleanup := range slices.Backward(b.cleanups) {
			cleanup()
		}
		cancel()
		if recovered := recover(); recovered != nil {
			f, ok := recovered.(failure)
			if !ok {
				panic(recovered)
			}
			err = f.error
		}
	}()
	b.startRedis()
	stolenBefore, allBefore := cpuTicks()
	section(b)
	if stolen, all := cpuTicks(); len(r.header) > 0 && 50*(stolen-stolenBefore) > all-allBefore {
		b.note("The host withheld %d%% of the CPU time.", 100*(stolen-stolenBefore)/(all-allBefore))
	}
	return r, nil
}

// startRedis starts the server that clients made from now on use.
func (b *bench) startRedis() {
	server := must(testserver.StartRedis())
	b.onClose(server.Stop)
	b.use(server.Addr, func() redis.UniversalClient { return redis.NewClient(&redis.Options{Addr: server.Addr}) })
}

func (b *bench) use(addr string, connect func() redis.UniversalClient) {
	b.addr, b.connect = addr, connect
	b.servers = append(b.servers, b.redis())
}

func (b *bench) onClose(cleanup func()) { b.cleanups = append(b.cleanups, cleanup) }
