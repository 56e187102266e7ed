// Command bench measures leasecache beside go-redis and rueidis on Redis servers
// that it starts itself. Peers run in alternating rounds of one run, and each
// figure or ratio is the median of its rounds.
package main

import (
	"context"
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
)

var (
	only    = flag.String("run", "", "run only the sections that match this regular expression")
	rounds  = flag.Int("rounds", 31, "rounds for each peer")
	round   = flag.Duration("round", 100*time.Millisecond, "length of a round")
	profile = flag.String("cpuprofile", "", "write a CPU profile to this file")
	child   = flag.String("child", "", "run as one of the benchmark's other processes")
)

var sections = []struct {
	name string
	run  func(*bench)
}{
	{"hits", hits},
	{"misses", misses},
	{"tags", tags},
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
	selected, err := regexp.Compile(*only)
	if err != nil {
		return fmt.Errorf("-run: %w", err)
	}
	if *rounds < 1 || *round <= 0 {
		return fmt.Errorf("-rounds and -round must be positive")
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
	fmt.Printf("%d keys, %d-byte values, %d cores, %s, %d rounds of %v\n",
		keyCount, len(value), runtime.NumCPU(), runtime.Version(), *rounds, *round)
	missed := 0
	for _, s := range sections {
		if selected.MatchString(s.name) {
			fmt.Printf("\n== %s\n", s.name)
			stolenBefore, allBefore := cpuTicks()
			n, err := runSection(s.run)
			if err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
			missed += n
			if stolen, all := cpuTicks(); 50*(stolen-stolenBefore) > all-allBefore {
				fmt.Printf("  the host took %d%% of the CPU time, which can move these ratios either way\n",
					100*(stolen-stolenBefore)/(all-allBefore))
			}
		}
	}
	fmt.Printf("\n%d targets missed\n", missed)
	return nil
}

// A bench is one section's server and clients.
type bench struct {
	ctx      context.Context // cancellable, as a request's is
	addr     string
	connect  func() redis.UniversalClient
	servers  []redis.UniversalClient // one client for each deployment, to read its CPU time
	cleanups []func()
	missed   int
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

func runSection(section func(*bench)) (missed int, err error) {
	ctx, cancel := context.WithCancel(context.Background())
	b := &bench{ctx: ctx}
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
	section(b)
	return b.missed, nil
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

// target prints a figure beside its bound: "at least" or "at most".
func (b *bench) target(name string, got float64, unit, relation string, bound float64) {
	verdict := "ok"
	if (relation == "at least" && got < bound) || (relation == "at most" && got > bound) {
		verdict = "MISSED"
		b.missed++
	}
	fmt.Printf("  -> %-50s %7.2f%s  (%s %g%s) %s\n", name, got, unit, relation, bound, unit, verdict)
}
