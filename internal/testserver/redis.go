package testserver

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/redis/go-redis/v9"
)

// Redis is one redis-server process.
type Redis struct {
	// Addr is the server's host:port.
	Addr string

	proc *process
	args []string
}

// HaveRedis reports whether redis-server is installed.
func HaveRedis() bool {
	_, err := find("redis-server")
	return err == nil
}

// StartRedis starts a server that persists nothing unless args, which are
// redis-server arguments such as "--appendonly", "yes", say otherwise.
func StartRedis(args ...string) (*Redis, error) {
	return startNode("", args)
}

// startNode keeps its settings in a file, so that a role which Sentinel gives
// the node outlives a restart.
func startNode(config string, args []string) (*Redis, error) {
	// After a diskless sync a primary calls its replica online up to a second
	// before it streams to it.
	const defaults = `save ""
repl-diskless-sync no
repl-ping-replica-period 1
`
	return startRedisServer(defaults+config, "Ready to accept connections", args)
}

func startRedisServer(config, ready string, args []string) (*Redis, error) {
	path, err := find("redis-server")
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "leasecache-redis-")
	if err != nil {
		return nil, err
	}
	r := &Redis{args: args, proc: &process{path: path, dir: dir, ready: ready, crash: syscall.SIGKILL}}
	file := filepath.Join(dir, "redis.conf")
	if err = os.WriteFile(file, []byte(config), 0o600); err == nil {
		r.Addr, err = r.proc.startOnFreePort(func(port string) []string {
			return append([]string{file, "--bind", loopback, "--port", port}, args...)
		})
	}
	if err != nil {
		r.Stop()
		return nil, err
	}
	return r, nil
}

// Stop ends the server and removes its files. It is safe to call twice.
func (r *Redis) Stop() { r.proc.stop() }

// Kill sends SIGKILL and returns once the process has gone.
func (r *Redis) Kill() { r.proc.kill() }

// Restart kills the server if it is running and starts it again with the same
// port, directory and arguments.
func (r *Redis) Restart() error { return r.proc.restart() }

// Pause sends SIGSTOP: connections stay open and nothing is answered.
func (r *Redis) Pause() { r.proc.setPaused(true) }

// Resume undoes Pause.
func (r *Redis) Resume() { r.proc.setPaused(false) }

// StartReplica starts a replica with r's arguments and returns once it
// acknowledges r's writes. The caller stops it.
func (r *Redis) StartReplica() (*Redis, error) {
	replica, err := startNode("replicaof "+loopback+" "+r.port()+"\n", r.args)
	if err != nil {
		return nil, err
	}
	ctx := context.Background()
	if err := await(ctx, "the replica", func() error { return replica.follows(ctx, r) }); err != nil {
		replica.Stop()
		return nil, err
	}
	return replica, nil
}

func (r *Redis) port() string {
	_, port, _ := net.SplitHostPort(r.Addr)
	return port
}

// do runs one command on a connection of its own, so that tests find no idle
// client or goroutine left behind.
func (r *Redis) do(ctx context.Context, args ...any) *redis.Cmd {
	rdb := redis.NewClient(&redis.Options{Addr: r.Addr, Protocol: 2, MaxRetries: -1, DisableIdentity: true})
	defer func() { _ = rdb.Close() }()
	return rdb.Do(ctx, args...)
}

// expect returns an error unless the command's reply contains want.
func (r *Redis) expect(ctx context.Context, want string, args ...any) error {
	reply, err := r.do(ctx, args...).Text()
	if err == nil && !strings.Contains(reply, want) {
		err = fmt.Errorf("%v on %s lacks %q:\n%s", args, r.Addr, want, reply)
	}
	return err
}

// follows returns nil if r is in sync with primary.
func (r *Redis) follows(ctx context.Context, primary *Redis) error {
	if err := r.expect(ctx, "master_port:"+primary.port()+"\r\nmaster_link_status:up", "INFO", "replication"); err != nil {
		return err
	}
	return primary.expect(ctx, "port="+r.port()+",state=online", "INFO", "replication")
}

func nodeAt(nodes []*Redis, addr string) (*Redis, error) {
	for _, node := range nodes {
		if node.Addr == addr {
			return node, nil
		}
	}
	return nil, fmt.Errorf("testserver: no node listens on %s", addr)
}

func stopAll(nodes []*Redis) {
	for _, node := range nodes {
		node.Stop()
	}
}
