package leasecache_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/internal/testserver"
)

// listen serves each connection to a new loopback port with handle.
func listen(t *testing.T, handle func(net.Conn)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				handle(conn)
			}()
		}
	}()
	return listener.Addr().String()
}

// startProxy puts one endpoint in front of a cluster, as cloud proxies do. It
// takes scripts with one declared key only, and has no pub/sub, SCRIPT or CLUSTER.
func startProxy(t *testing.T, cluster *testserver.Cluster) string {
	upstream := redis.NewClusterClient(&redis.ClusterOptions{Addrs: cluster.Addrs, Protocol: 2})
	t.Cleanup(func() { upstream.Close() })
	return listen(t, func(conn net.Conn) {
		in, out := bufio.NewReader(conn), bufio.NewWriter(conn)
		for {
			args, err := readCommand(in)
			if err != nil {
				return
			}
			var reply any
			switch name := strings.ToLower(args[0].(string)); {
			case strings.Contains(" hello client subscribe script cluster time ", " "+name+" "):
				reply = errors.New("ERR unknown command")
			case strings.HasPrefix(name, "eval") && args[2] != "1":
				reply = errors.New("CROSSSLOT a script must declare one key")
			default:
				if reply, err = upstream.Do(context.Background(), args...).Result(); err != nil && !errors.Is(err, redis.Nil) {
					reply = err
				}
			}
			if writeReply(out, reply); in.Buffered() == 0 && out.Flush() != nil {
				return
			}
		}
	})
}

func readCommand(in *bufio.Reader) ([]any, error) {
	var count, size int
	if _, err := fmt.Fscanf(in, "*%d\r\n", &count); err != nil {
		return nil, err
	}
	args := make([]any, count)
	for i := range args {
		if _, err := fmt.Fscanf(in, "$%d\r\n", &size); err != nil {
			return nil, err
		}
		arg := make([]byte, size+2)
		if _, err := io.ReadFull(in, arg); err != nil {
			return nil, err
		}
		args[i] = string(arg[:size])
	}
	return args, nil
}

func writeReply(out io.Writer, reply any) {
	switch r := reply.(type) {
	case nil:
		fmt.Fprint(out, "$-1\r\n")
	case error:
		fmt.Fprintf(out, "-%v\r\n", r)
	case int64:
		fmt.Fprintf(out, ":%d\r\n", r)
	case string:
		fmt.Fprintf(out, "$%d\r\n%s\r\n", len(r), r)
	case []any:
		fmt.Fprintf(out, "*%d\r\n", len(r))
		for _, element := range r {
			writeReply(out, element)
		}
	}
}
