// Package relayrig sets up what the relay's fault runs and benchmarks share: a
// Redis, a database with a table of items, and the real leasecache command
// between them.
package relayrig

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	_ "github.com/go-sql-driver/mysql" // the "mysql" driver
	_ "github.com/jackc/pgx/v5/stdlib" // the "pgx" driver

	"github.com/leasecache/leasecache/relay/outbox"
)

// A Route is one way for a commit to reach the cache.
type Route struct {
	Name    string
	Dialect outbox.Dialect
	Outbox  bool // otherwise change data capture
}

// Routes lists every route that runs on a database server.
var Routes = []Route{
	{"outbox, PostgreSQL", outbox.Postgres, true},
	{"outbox, MariaDB", outbox.MySQL, true},
	{"CDC, PostgreSQL", outbox.Postgres, false},
	{"CDC, MariaDB", outbox.MySQL, false},
}

// Driver returns the name of the route's database/sql driver.
func (r Route) Driver() string {
	if r.Dialect == outbox.Postgres {
		return "pgx"
	}
	return "mysql"
}

// BuildCommand compiles the leasecache command into a temporary directory, which
// remove deletes.
func BuildCommand(ctx context.Context) (path string, remove func(), err error) {
	dir, err := os.MkdirTemp("", "leasecache-command-")
	if err != nil {
		return "", nil, err
	}
	path, remove = filepath.Join(dir, "leasecache"), func() { os.RemoveAll(dir) }
	build := exec.CommandContext(ctx, "go", "build", "-o", path, "github.com/leasecache/leasecache/relay/cmd/leasecache")
	if out, err := build.CombinedOutput(); err != nil {
		remove()
		return "", nil, fmt.Errorf("build the leasecache command: %w\n%s", err, out)
	}
	return path, remove, nil
}

// Matching returns the routes whose name contains text.
func Matching(text string) []Route {
	return slices.DeleteFunc(slices.Clone(Routes), func(r Route) bool { return !strings.Contains(r.Name, text) })
}
