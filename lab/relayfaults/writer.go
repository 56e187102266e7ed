package main

import (
	"bufio"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/lab/internal/relayrig"
	"github.com/leasecache/leasecache/relay/outbox"
)

// jobVariable turns this program into a writer, and holds its job.
const jobVariable = "RELAYFAULTS_JOB"

// A job is the life of one writer process. It changes items First to Last, one
// per transaction, and is killed between the last commit and its tag.
type job struct {
	Route       relayrig.Route
	DSN, Redis  string
	First, Last int
}

// spawn runs the job in a new process, and calls wrote for each of its writes.
func (j job) spawn(ctx context.Context, wrote func()) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	encoded, err := json.Marshal(j)
	if err != nil {
		return err
	}
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, self)
	cmd.Env, cmd.Stderr = append(os.Environ(), jobVariable+"="+string(encoded)), &stderr
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		wrote()
	}
	err = cmd.Wait()
	if status, _ := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGKILL {
		return fmt.Errorf("a writer ended before it was killed: %w\n%s", err, &stderr)
	}
	return ctx.Err()
}

func runWriterIfChild() {
	encoded := os.Getenv(jobVariable)
	if encoded == "" {
		return
	}
	var j job
	if err := json.Unmarshal([]byte(encoded), &j); err != nil {
		log.Fatal(err)
	}
	log.Fatal(j.work(context.Background()))
}

func (j job) work(ctx context.Context) error {
	db, err := sql.Open(j.Route.Driver(), j.DSN)
	if err != nil {
		return err
	}
	client, err := relayrig.NewCache(redis.NewClient(&redis.Options{Addr: j.Redis}), leasecache.WithRedisTimeout(50*time.Millisecond))
	if err != nil {
		return err
	}
	cache := doomed{client, relayrig.Key(j.Last)}
	box, err := outbox.New(db, j.Route.Dialect, cache, outbox.Config{})
	if err != nil {
		return err
	}
	for id := j.First; id <= j.Last; id++ {
		fmt.Println(id)
		key, where := relayrig.Key(id), fmt.Sprint("id = ", id)
		switch {
		case id%2 == 0 && id != j.Last:
			// Half the writes never tag, so that the relay always has work to lose.
			err = relayrig.Commit(ctx, db, j.Route.Change(where))
		case j.Route.Outbox:
			err = box.Write(ctx, func(tx *sql.Tx, tags *outbox.Tags) error {
				tags.AddKeys(key)
				_, err := tx.ExecContext(ctx, relayrig.Bump(where))
				return err
			})
		default:
			if _, err = db.ExecContext(ctx, relayrig.Bump(where)); err == nil {
				err = cache.TagAsDeletedContext(ctx, key)
			}
		}
		if err != nil && !errors.Is(err, leasecache.ErrTagFailed) {
			return err
		}
	}
	return errors.New("survived the last write")
}

// doomed is a cache whose process dies as it is about to tag one key.
type doomed struct {
	*leasecache.Client
	fatalKey string
}

func (d doomed) TagAsDeletedContext(ctx context.Context, keys ...string) error {
	if keys[0] == d.fatalKey {
		if err := syscall.Kill(os.Getpid(), syscall.SIGKILL); err != nil {
			return err
		}
		time.Sleep(time.Hour) // until the signal arrives
	}
	return d.Client.TagAsDeletedContext(ctx, keys...)
}
