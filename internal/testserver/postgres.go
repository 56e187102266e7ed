package testserver

import (
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"
)

// Postgres is one PostgreSQL server.
type Postgres struct {
	// Addr is the server's host:port.
	Addr string
	// DSN is a postgres:// URL for the superuser, who needs no password.
	DSN string

	proc     *process
	settings []string
}

// StartPostgres starts a server with wal_level=logical and fsync off. Each
// setting has the form "name=value" and overrides those.
func StartPostgres(settings ...string) (*Postgres, error) {
	return startPostgres(settings, "initdb",
		"--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale")
}

// StartReplica starts a streaming replica that applies each commit applyDelay
// after it happened. The caller stops it.
func (p *Postgres) StartReplica(applyDelay time.Duration) (*Postgres, error) {
	delay := fmt.Sprintf("recovery_min_apply_delay=%dms", applyDelay.Milliseconds())
	return startPostgres(append(slices.Clone(p.settings), delay), "pg_basebackup",
		"--dbname="+p.DSN, "--write-recovery-conf", "--checkpoint=fast")
}

// startPostgres has tool create the data directory, and starts a server on it.
func startPostgres(settings []string, tool string, toolArgs ...string) (*Postgres, error) {
	proc, err := postgresProcess()
	if err != nil {
		return nil, err
	}
	p := &Postgres{proc: proc, settings: settings}
	err = proc.prepare(filepath.Join(filepath.Dir(proc.path), tool), append(toolArgs, "--pgdata=data", "--no-sync")...)
	if err == nil {
		p.Addr, err = proc.startOnFreePort(func(port string) []string {
			args := []string{"-D", "data", "-h", loopback, "-p", port}
			for _, setting := range append([]string{
				"unix_socket_directories=", "fsync=off", "full_page_writes=off", "max_connections=200",
				"wal_level=logical", "max_replication_slots=64", "max_wal_senders=64",
			}, settings...) {
				args = append(args, "-c", setting)
			}
			return args
		})
	}
	if err != nil {
		p.Stop()
		return nil, err
	}
	p.DSN = "postgres://postgres@" + p.Addr + "/postgres?sslmode=disable"
	return p, nil
}

func postgresProcess() (*process, error) {
	path, err := find("postgres")
	if err != nil {
		return nil, err
	}
	if path, err = filepath.EvalSymlinks(path); err != nil { // its tools lie beside the real file
		return nil, err
	}
	// SIGQUIT is PostgreSQL's own crash. SIGKILL would orphan its backends and
	// leak its shared memory.
	p := &process{path: path, ready: "database system is ready to accept", crash: syscall.SIGQUIT}
	if os.Geteuid() != 0 {
		p.dir, err = os.MkdirTemp("", "leasecache-postgres-")
		return p, err
	}
	// PostgreSQL refuses to run as root, and root's TMPDIR may be closed to others.
	if p.user, err = nobody(); err != nil {
		return nil, fmt.Errorf("testserver: find a user for PostgreSQL: %w", err)
	}
	if p.dir, err = os.MkdirTemp("/tmp", "leasecache-postgres-"); err != nil {
		return nil, err
	}
	if err := os.Chown(p.dir, int(p.user.Uid), int(p.user.Gid)); err != nil {
		p.stop()
		return nil, err
	}
	return p, nil
}

func nobody() (*syscall.Credential, error) {
	u, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, err := strconv.ParseInt(u.Uid, 10, 64)
	if err != nil {
		return nil, err
	}
	gid, err := strconv.ParseInt(u.Gid, 10, 64)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, err
}

// Stop ends the server and removes its files. It is safe to call twice.
func (p *Postgres) Stop() { p.proc.stop() }

// Kill ends the server with no checkpoint, as a crash does.
func (p *Postgres) Kill() { p.proc.kill() }

// Restart kills the server if it is running and starts it again with the same
// port and data.
func (p *Postgres) Restart() error { return p.proc.restart() }
