package main

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/internal/testserver"
)

func succeed(t *testing.T, vars env, args ...string) string {
	t.Helper()
	status, stdout, stderr := invoke(t, vars, args...)
	require.Zero(t, status, stderr)
	return stdout
}

func TestTagAndInspect(t *testing.T) {
	server := startRedis(t, "--requirepass", "hunter2")
	rdb := redis.NewClient(&redis.Options{Addr: server.Addr, Password: "hunter2"})
	a := newApp(t, rdb)
	a.cache("a", "-b", "c", "d")
	vars := env{envRedis: "redis://" + server.Addr, envRedisPassword: "hunter2"}

	require.Regexp(t, `^"a": .*fresh`, succeed(t, vars, "inspect", "a"))
	require.Equal(t, "tagged 2 keys and 0 groups\n", succeed(t, vars, "tag", "a", "--", "-b"))
	require.Regexp(t, `^"a": .*tagged`, succeed(t, vars, "inspect", "a"))
	require.Equal(t, []string{"new", "new", "old"}, []string{a.read("a", "new"), a.read("-b", "new"), a.read("c", "new")})

	require.NoError(t, rdb.Set(t.Context(), "plain", "v", 0).Err())
	status, _, stderr := invoke(t, vars, "tag", "plain", "c")
	require.Equal(t, exitFailure, status)
	require.Contains(t, stderr, "plain")
	require.Equal(t, "new", a.read("c", "new"))

	succeed(t, vars, "tag", "-group", "all")
	require.Equal(t, "new", a.read("d", "new"))

	status, _, stderr = invoke(t, vars, "tag", "a", "-wait-replicas", "1", "-wait-timeout", "10ms")
	require.Equal(t, exitFailure, status)
	require.Contains(t, stderr, "replica")

	vars[envRedisPassword] = "hunter3"
	status, _, stderr = invoke(t, vars, "tag", "a")
	require.Equal(t, exitSetup, status)
	require.Contains(t, stderr, "WRONGPASS")
	require.NotContains(t, stderr, "hunter")
}

func TestClusterURLs(t *testing.T) {
	t.Parallel()
	cluster, err := testserver.StartCluster(0)
	require.NoError(t, err)
	t.Cleanup(cluster.Stop)
	a := newApp(t, redis.NewClusterClient(&redis.ClusterOptions{Addrs: cluster.Addrs}))
	for _, url := range []string{"redis+cluster://" + strings.Join(cluster.Addrs, ","), "redis://" + cluster.Addrs[0]} {
		keys := []string{"{a}" + url, "{b}" + url, "{c}" + url} // one on each primary
		a.cache(keys...)
		succeed(t, nil, append([]string{"tag", "-redis", url}, keys...)...)
		for _, key := range keys {
			require.Equal(t, "new", a.read(key, "new"))
		}
	}
}

func TestSentinelURL(t *testing.T) {
	t.Parallel()
	sentinel, err := testserver.StartSentinel(0)
	require.NoError(t, err)
	t.Cleanup(sentinel.Stop)
	a := newApp(t, redis.NewClient(&redis.Options{Addr: sentinel.Nodes[0].Addr, DB: 2}))
	a.cache("a")
	succeed(t, nil, "tag", "a", "-redis", "redis+sentinel://"+sentinel.Addrs[0]+"/"+sentinel.MasterName+"/2")
	require.Equal(t, "new", a.read("a", "new"))

	_, _, stderr := invoke(t, nil, "tag", "a", "-redis", "redis://"+sentinel.Addrs[0])
	require.Contains(t, stderr, "this is a Sentinel")
}
