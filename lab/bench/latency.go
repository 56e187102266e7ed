package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/leasecache/leasecache/lab/internal/page"
)

var latencyHeader = page.Header(2, "Load", "Client", "Median", "p99", "Redis CPU", "Ratio", "Target")

// latency times hits on a distant Redis. Reads arrive on a schedule, as requests
// do, whether or not the earlier ones have been answered.
func latency(b *bench) {
	plain, _ := b.plainHitters()
	stockInTurn(append(b.hitters(defaults, 0), plain)...) // while Redis is near
	distances := []time.Duration{time.Millisecond, 4 * time.Millisecond}
	var proxies []string
	for _, distance := range distances {
		proxies = append(proxies, b.spawn(distance.String()).line())
	}
	for i, distance := range distances {
		b.addr, b.connect = proxies[i], func() redis.UniversalClient { return redis.NewClient(&redis.Options{Addr: proxies[i]}) }
		goRedis, viaRueidis := b.getters(plainKeys)
		if distance == 4*time.Millisecond {
			goRedis.want = atMost(1.05)
		}
		peers := append(both(0, func(lib build) peer { return fetching(b.client(lib, defaults), lib.keys, noLoad) }), goRedis, viaRueidis)
		for _, perSecond := range []float64{1000, 2000} {
			all := inTurn((*rounds+1)/2, peers, func(p peer) result { return b.openLoop(perSecond, p) })
			what := fmt.Sprintf("%s away, %s a second", duration(distance), figure(perSecond))
			for i, p := range peers {
				label, ratio, target := what, "", ""
				if i > 0 {
					got := series(all[0]).over(all[i], func(r result) float64 { return float64(r.p50) })
					label, ratio, target = "", fmt.Sprintf("%.2f", got), b.judge(what+", median against "+p.name, got, p.want)
				}
				m := series(all[i]).median()
				b.row(latencyHeader, label, p.name, duration(m.p50), duration(m.p99), duration(m.redisCPU), ratio, target)
			}
		}
	}
}

// openLoop starts a round's reads at random intervals, and times each from when
// it was due.
func (b *bench) openLoop(perSecond float64, p peer) result {
	took := make([]time.Duration, 1+int(perSecond*round.Seconds()))
	var reads errgroup.Group
	before, next := b.redisCPU(), time.Now()
	for i := range took {
		next = next.Add(time.Duration(rand.ExpFloat64() / perSecond * float64(time.Second)))
		due := next
		sleepUntil(due)
		reads.Go(func() error {
			defer func() { took[i] = time.Since(due) }()
			return p.op(b.ctx, rand.IntN(keyCount))
		})
	}
	check(reads.Wait())
	return result{p50: quantile(took, 0.5), p99: quantile(took, 0.99), redisCPU: (b.redisCPU() - before) / time.Duration(len(took))}
}

// sleepUntil blocks in the kernel, since an idle Go program rounds a sleep up to
// a millisecond.
func sleepUntil(t time.Time) {
	for left := time.Until(t); left > 0; left = time.Until(t) {
		timeout := unix.NsecToTimeval(int64(left))
		_, _ = unix.Select(0, nil, nil, nil, &timeout) // a signal only ends it early
	}
}

// serveDelayed prints the address of a proxy that holds Redis's replies for delay.
func serveDelayed(addr string, delay time.Duration) error {
	runtime.GOMAXPROCS(64) // a goroutine in sleepUntil keeps its processor for a while
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println(listener.Addr())
	go func() {
		_ = awaitEnd() // a broken input ends the proxy too
		listener.Close()
	}()
	for {
		client, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		server, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		go func() {
			defer server.Close()
			_, _ = io.Copy(server, client) // the client sees any failure
		}()
		go copyLate(client, server, delay)
	}
}

func copyLate(to io.WriteCloser, from io.Reader, delay time.Duration) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	chunks := make(chan chunk, 1024)
	defer close(chunks)
	go func() {
		defer to.Close()
		for c := range chunks {
			sleepUntil(c.due)
			_, _ = to.Write(c.data) // the client has left
		}
	}()
	for buffer := make([]byte, 64<<10); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		chunks <- chunk{bytes.Clone(buffer[:n]), time.Now().Add(delay)}
	}
}
