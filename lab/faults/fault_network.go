package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/Shopify/toxiproxy/v2"
	"github.com/rs/zerolog"
)

// The directions of a connection, in toxiproxy's words.
const (
	requests = "upstream"
	replies  = "downstream"
)

// cutFor outlasts a client's Redis timeout and a local lease, but leaves a
// longLock alive.
const cutFor = localLease + 200*time.Millisecond

func (r *run) startProxies() error {
	server := toxiproxy.NewServer(toxiproxy.NewMetricsContainer(nil), zerolog.Nop())
	for slot := range fleetSize {
		proxy := toxiproxy.NewProxy(server, fmt.Sprint("slot", slot), "127.0.0.1:0", r.redis.Addrs[0])
		if err := proxy.Start(); err != nil {
			return err
		}
		r.proxies = append(r.proxies, proxy)
	}
	return nil
}

func (r *run) stopProxies() {
	for _, proxy := range r.proxies {
		proxy.Stop()
	}
}

// poison applies a toxic to one direction of a victim's connections for cutFor.
func (r *run) poison(ctx context.Context, victim *process, direction, kind, attributes string) error {
	toxics := r.proxies[victim.Slot].Toxics
	toxic, err := toxics.AddToxicJson(strings.NewReader(
		fmt.Sprintf(`{"stream": %q, "type": %q, "attributes": {%s}}`, direction, kind, attributes)))
	if err != nil {
		return err
	}
	sleep(ctx, cutFor)
	return toxics.RemoveToxic(ctx, toxic.Name)
}

// lag delays a process's traffic in one direction by up to 40 ms. The jitter
// lets one of its connections overtake another.
func lag(direction string) fault {
	return func(r *run, ctx context.Context) error {
		return r.poison(ctx, r.victim(), direction, "latency", `"latency": 20, "jitter": 20`)
	}
}

// drop silently discards a process's traffic in one direction. Without the
// replies, its commands still take effect, and go-redis sends them again.
func drop(direction string) fault {
	return func(r *run, ctx context.Context) error {
		victim := r.victim()
		before := victim.progress()
		if err := r.poison(ctx, victim, direction, "timeout", `"timeout": 0`); err != nil {
			return err
		}
		return await(ctx, "the cut to be noticed", func() bool { return setbacks(victim.progress()) > setbacks(before) })
	}
}

// resetConnections closes every connection several times, in mid-command.
func (r *run) resetConnections(ctx context.Context) error {
	var closed int64
	for range 10 {
		n, err := r.redis.first().ClientKillByFilter(ctx, "TYPE", "normal").Result()
		if err != nil {
			return err
		}
		closed += n
		sleep(ctx, r.upTo(50*time.Millisecond))
	}
	if closed == 0 {
		return errors.New("there was no connection to reset")
	}
	return nil
}

// setbacks counts the times that a process had to do without Redis.
func setbacks(p progress) uint64 { return p.stats.Fallbacks + p.stats.FailedTags }
