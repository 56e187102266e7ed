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

func runChild(role, addr string) error {
	if addr == "" {
		return errors.New("-child needs the address of the benchmark's server")
	}
	rdb := redis.NewClient(&redis.Options{Addr: addr})
	defer rdb.Close()
	opts := []leasecache.Option{strong, local}
	if role == "waiter" {
		opts = []leasecache.Option{leasecache.WithObserver(leasecache.Observer{Event: func(_ context.Context, e leasecache.Event) {
			if e.Kind == leasecache.EventMiss {
				fmt.Println("waiting")
			}
		}})}
	}
	c, err := leasecache.New(rdb, opts...)
	if err != nil {
		return err
	}
	defer c.Close()
	if role != "waiter" {
		if err := awaitTier(context.Background(), c); err != nil {
			return err
		}
		calls := rdb.Subscribe(context.Background(), callChannel)
		defer calls.Close()
		if _, err := calls.Receive(context.Background()); err != nil {
			return err
		}
		go answerCalls(context.Background(), rdb, calls)
		fmt.Println("serving")
	}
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
	c, waiter := b.cache(), b.spawn("waiter")
	var lags []time.Duration
	for i, key := range entryKeys[:101] {
		var loaded time.Time
		must(c.FetchContext(b.ctx, key, ttl, func(context.Context) (string, error) {
			must(fmt.Fprintln(waiter.in, key))
			waiter.line()
			time.Sleep(time.Duration(5+i%13) * time.Millisecond) // the query; out of step with any poll
			loaded = time.Now()
			return value, nil
		}))
		lags = append(lags, time.Unix(0, must(strconv.ParseInt(waiter.line(), 10, 64))).Sub(loaded))
	}
	fmt.Printf("  p99 %v\n", quantile(lags, 0.99).Round(time.Microsecond))
	b.target("waiter returns after the load, median", quantile(lags, 0.5).Seconds()*1000, " ms", "at most", 5)
}
