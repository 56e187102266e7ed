package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/lab/internal/release"
)

// A process is this program run again. It reads lines and answers with lines,
// and ends when its input does.
type process struct {
	in  io.Writer
	out *bufio.Scanner
}

func (b *bench) spawn(role string) process {
	cmd := exec.Command(must(os.Executable()), "-child", role, b.addr)
	cmd.Stderr = os.Stderr
	in, out := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
	check(cmd.Start())
	b.onClose(func() {
		in.Close()
		_ = cmd.Wait() // it reports its own failure
	})
	return process{in, bufio.NewScanner(out)}
}

func (p process) line() string {
	if !p.out.Scan() {
		check(errors.New("a child process ended early"))
	}
	return p.out.Text()
}

// runChild plays a role: "tier", "waiter", "herd", or a duration for a proxy with that delay.
func runChild(role, addr string) error {
	if addr == "" {
		return errors.New("-child needs the address of the benchmark's server")
	}
	if delay, err := time.ParseDuration(role); err == nil {
		return serveDelayed(addr, delay)
	}
	rdb := redis.NewClient(&redis.Options{Addr: addr})
	defer rdb.Close()
	switch role {
	case "waiter":
		return serveWaiter(rdb)
	case "herd":
		return serveHerd(rdb)
	}
	return serveTier(rdb)
}

// awaitEnd returns when the benchmark has closed this process's input.
func awaitEnd() error {
	_, err := io.Copy(io.Discard, os.Stdin)
	return err
}

func serveTier(rdb *redis.Client) error {
	ctx := context.Background()
	c, err := release.Today.New(rdb, strongLocal)
	if err != nil {
		return err
	}
	defer c.Close()
	if err := awaitTier(ctx, c); err != nil {
		return err
	}
	calls := rdb.Subscribe(ctx, callChannel)
	defer calls.Close()
	if _, err := calls.Receive(ctx); err != nil {
		return err
	}
	go answerCalls(ctx, rdb, calls)
	fmt.Println("serving")
	return awaitEnd()
}

// serveWaiter fetches each key that it is given, and says when it got the value.
func serveWaiter(rdb *redis.Client) error {
	c, err := leasecache.New(rdb, leasecache.WithObserver(leasecache.Observer{Event: func(_ context.Context, e leasecache.Event) {
		if e.Kind == leasecache.EventMiss {
			fmt.Println("waiting")
		}
	}}))
	if err != nil {
		return err
	}
	defer c.Close()
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		if _, err := c.FetchContext(context.Background(), in.Text(), ttl, noLoad); err != nil {
			return err
		}
		fmt.Println(time.Now().UnixNano())
	}
	return nil
}

// wake times a waiter in another process, from the moment the loader returns.
func wake(b *bench) {
	c, waiter := b.cache(defaults), b.spawn("waiter")
	var lags []time.Duration
	for i, key := range entryKeys[:101] {
		var loaded time.Time
		must(c.Get(b.ctx, key, ttl, func(context.Context) (string, error) {
			must(fmt.Fprintln(waiter.in, key))
			waiter.line()
			time.Sleep(time.Duration(5+i%13) * time.Millisecond) // the query; out of step with any poll
			loaded = time.Now()
			return value, nil
		}))
		lags = append(lags, time.Unix(0, must(strconv.ParseInt(waiter.line(), 10, 64))).Sub(loaded))
	}
	b.target("A waiter in another process returns after the loader: median, in ms", quantile(lags, 0.5).Seconds()*1000, atMost(5))
	b.fact("The same, p99", duration(quantile(lags, 0.99)))
}
