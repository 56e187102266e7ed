package testserver

import (
	"errors"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// adopt stops a server when the test ends. It skips the test if the server is
// not installed, so that the root module's tests need only Go.
func adopt(t *testing.T, server interface{ Stop() }, err error) {
	t.Helper()
	if errors.Is(err, exec.ErrNotFound) {
		t.Skip(err)
	}
	require.NoError(t, err)
	t.Cleanup(server.Stop)
}

func TestRedisKeepsItsPortAndFilesUntilStop(t *testing.T) {
	t.Parallel()
	r, err := StartRedis("--appendonly", "yes")
	adopt(t, r, err)
	require.NoError(t, r.do(t.Context(), "SET", "k", "v").Err())
	require.NoError(t, r.Restart())
	require.NoError(t, r.expect(t.Context(), "v", "GET", "k"))

	replica, err := r.StartReplica()
	adopt(t, replica, err)
	require.NoError(t, replica.expect(t.Context(), "v", "GET", "k"))

	r.Pause()
	r.Stop()
	require.NoDirExists(t, r.proc.dir)
}

func TestBadArgumentIsReportedWithTheLog(t *testing.T) {
	t.Parallel()
	if !HaveRedis() {
		t.Skip("redis-server is not installed")
	}
	_, err := StartRedis("--no-such-setting", "1")
	require.ErrorContains(t, err, "no-such-setting")
}

func TestLostPortRaceIsRetried(t *testing.T) {
	t.Parallel()
	r, err := StartRedis()
	adopt(t, r, err)
	r.Kill()
	var thief net.Listener
	addr, err := r.proc.startOnFreePort(func(port string) []string {
		if thief == nil {
			l, err := net.Listen("tcp", loopback+":"+port)
			require.NoError(t, err)
			thief = l
		}
		return []string{"--bind", loopback, "--port", port}
	})
	require.NoError(t, err)
	require.NotEqual(t, thief.Addr().String(), addr)
	require.NoError(t, thief.Close())
}

func TestSentinelReplacesLiveAndDeadPrimaries(t *testing.T) {
	t.Parallel()
	s, err := StartSentinel(1)
	adopt(t, s, err)
	require.NoError(t, s.Failover(t.Context()))
	primary, err := s.Primary()
	require.NoError(t, err)
	require.Same(t, s.Nodes[1], primary)

	primary.Kill()
	require.NoError(t, s.Failover(t.Context()))
	require.NoError(t, s.Nodes[0].do(t.Context(), "SET", "k", "v").Err())
}

func TestClusterMigratesAndFailsOver(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	c, err := StartCluster(1)
	adopt(t, c, err)
	slot, err := c.Slot("k")
	require.NoError(t, err)
	from, err := c.PrimaryFor("k")
	require.NoError(t, err)
	to := c.Nodes[0]
	require.NotSame(t, from, to)
	require.NoError(t, from.do(ctx, "SET", "k", "v").Err())

	require.NoError(t, c.BeginMigration(slot, to))
	require.True(t, redis.HasErrorPrefix(from.do(ctx, "GET", "k").Err(), "ASK"))
	require.NoError(t, c.FinishMigration(slot, to))
	require.True(t, redis.HasErrorPrefix(from.do(ctx, "GET", "k").Err(), "MOVED"))

	require.NoError(t, c.Failover(ctx, to))
	promoted, err := c.PrimaryFor("k")
	require.NoError(t, err)
	require.NotSame(t, to, promoted)
	require.NoError(t, promoted.expect(ctx, "v", "GET", "k"))

	from.Kill()
	require.NoError(t, c.Failover(ctx, from))
	primaries, err := c.Primaries()
	require.NoError(t, err)
	require.Len(t, primaries, 3)
	require.NotContains(t, primaries, from)
}

func query(t *testing.T, client string, args ...string) string {
	t.Helper()
	path, err := find(client)
	require.NoError(t, err)
	out, err := exec.Command(path, args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return strings.TrimSpace(string(out))
}

func TestPostgresSurvivesACrashAndItsReplicaLags(t *testing.T) {
	t.Parallel()
	p, err := StartPostgres()
	adopt(t, p, err)
	psql := func(p *Postgres, sql string) string { return query(t, "psql", "-XAtc", sql, p.DSN) }
	psql(p, "CREATE TABLE t AS SELECT 1 AS n")
	require.NoError(t, p.Restart())

	replica, err := p.StartReplica(time.Hour)
	adopt(t, replica, err)
	psql(p, "UPDATE t SET n = 2")
	require.Equal(t, "1", psql(replica, "SELECT n FROM t"))
}

func TestMariaDBSurvivesACrash(t *testing.T) {
	t.Parallel()
	m, err := StartMariaDB()
	adopt(t, m, err)
	_, port, err := net.SplitHostPort(m.Addr)
	require.NoError(t, err)
	mariadb := func(sql string) string {
		return query(t, "mariadb", "--no-defaults", "--skip-ssl", "-uroot", "-h"+loopback, "-P"+port, "-Ne", sql, "test")
	}
	mariadb("CREATE TABLE t AS SELECT 1 AS n")
	require.NoError(t, m.Restart())
	require.Equal(t, "1\tROW", mariadb("SELECT n, @@binlog_format FROM t"))
}
