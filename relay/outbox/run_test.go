package outbox_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay/outbox"
)

func TestRelayDeliversAnyBytesThatADeadWriterLeft(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		keys := []string{"plain", "Plain", "plain ", "\x00\xff\xfe", `'); DROP TABLE x; -- \ ? $1 %s`, "ключ", "007", strings.Repeat("é", 32<<10)}
		for _, key := range keys {
			f.fetch(key, "old")
		}
		f.fetch("member", "old", leasecache.InGroups("group\xff"))
		tx, _ := f.record(f.box, keys...)
		_, err := f.box.Record(f.ctx, tx, outbox.Tags{Groups: []string{"group\xff"}})
		require.NoError(f, err)
		require.NoError(f, tx.Commit())
		require.Equal(f, "old", f.fetch("plain", "new"))

		f.relay(f.box)
		f.awaitBacklog(outbox.Backlog{})
		for _, key := range keys {
			require.Equal(f, "new", f.fetch(key, "new"))
		}
		require.Equal(f, "new", f.fetch("member", "new", leasecache.InGroups("group\xff")))
	})
}

func TestLateCommitWithALowIDIsNotSkipped(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.abandon("first")
		duringTag, _ := f.record(f.box, "commits during the tag")
		afterPass, _ := f.record(f.box, "commits after the pass")
		f.abandon(numbered("last", 50)...)

		held, release := f.spy.holdNextCall(f.ctx)
		f.relay(f.box)
		<-held
		require.NoError(f, duringTag.Commit())
		release()
		f.awaitBacklog(outbox.Backlog{})
		require.Equal(f, 1, f.spy.count("commits during the tag"))

		require.NoError(f, afterPass.Commit())
		f.awaitBacklog(outbox.Backlog{})
		require.Equal(f, 1, f.spy.count("commits after the pass"))
	}, outbox.Postgres, outbox.MySQL)
}

func TestFrozenRelayDelaysNothingAndLosesNothing(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.abandon("first")
		held, release := f.spy.holdNextCall(f.ctx)
		f.relay(f.box)
		<-held
		stopSecond := f.relay(f.newBox(outbox.Config{}))
		f.awaitBacklog(outbox.Backlog{})
		stopSecond()

		f.abandon("second") // must not get the id that the frozen relay will delete
		release()
		f.awaitBacklog(outbox.Backlog{})
		require.Equal(f, 1, f.spy.count("second"))
	})
}

func TestSeveralRelaysDrainOneBacklog(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		keys := numbered("key", 2500)
		f.abandon(keys...)
		for range 3 {
			f.relay(f.newBox(outbox.Config{}))
		}
		f.awaitBacklog(outbox.Backlog{})
		for _, key := range keys {
			require.Positive(f, f.spy.count(key), key)
		}
	})
}

func TestOvertakenRelayLeavesTheBacklogToTheOther(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.exec("INSERT INTO OUTBOX (name) SELECT convert_to(n::text, 'UTF8') FROM generate_series(1, 5000) AS n")
		f.spy.intercept(func(keys []string) error { // a faster relay removes each batch first
			_, err := f.db.Exec("DELETE FROM " + f.table + " WHERE id IN (" + strings.Join(keys, ",") + ")")
			return err
		})
		box, err := outbox.New(f.db, f.dialect, f.spy, outbox.Config{Table: f.table, PollInterval: time.Hour, Logger: quiet})
		require.NoError(f, err)
		f.relay(box)
		f.await("the first batch", func() bool { return box.Stats().Tags > 0 })
		require.Never(f, func() bool { return f.spy.count("5000") > 0 }, 500*time.Millisecond, 10*time.Millisecond)
	}, outbox.Postgres)
}

func TestBacklogAfterAQuietSpellIsNotScannedForEachBatch(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		const rows = 20_000
		f.db.SetMaxOpenConns(1) // plans are cached per connection
		f.exec("ALTER TABLE OUTBOX SET (autovacuum_enabled = false)")
		f.exec("VACUUM ANALYZE OUTBOX")
		stop := f.relay(f.box)
		counter := func(name string) (n int) {
			q := "SELECT " + name + " FROM pg_stat_user_tables WHERE relname = $1"
			require.NoError(f, f.db.QueryRow(q, f.table).Scan(&n))
			return n
		}
		f.await("a plan for the empty table", func() bool { return counter("seq_scan + idx_scan") > 10 })
		f.exec(fmt.Sprintf("INSERT INTO OUTBOX (name) SELECT 'key' FROM generate_series(1, %d)", rows))
		f.await("the drain", func() bool { return counter("n_tup_del") == rows })
		stop()
		require.Less(f, counter("seq_tup_read"), 4*rows)
	}, outbox.Postgres)
}

func TestRelayKeepsRowsThroughAnOutage(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.abandon(numbered("key", 1200)...)
		f.spy.intercept(func([]string) error { return leasecache.ErrTagFailed })
		f.relay(f.box)
		f.await("retries", func() bool { return f.box.Stats().Retries >= 3 })
		require.True(f, f.box.Stats().Retrying)
		require.Equal(f, outbox.Backlog{Rows: 1200}, f.backlog())

		f.spy.intercept(nil)
		f.awaitBacklog(outbox.Backlog{})
		f.await("recovery", func() bool { return !f.box.Stats().Retrying })
		require.Equal(f, uint64(1200), f.box.Stats().Tags)
	})
}

func TestRelayOutlivesADatabaseCrash(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		kill, restart := postgres.Kill, postgres.Restart
		if f.dialect == outbox.MySQL {
			kill, restart = mariadb.Kill, mariadb.Restart
		}
		f.db.SetMaxIdleConns(0) // or the test's own statements could meet a dead connection
		f.abandon("key")
		held, release := f.spy.holdNextCall(f.ctx)
		f.relay(f.box)
		<-held
		kill()
		release()
		late := f.newBox(outbox.Config{})
		f.relay(late)
		f.await("retries", func() bool { return f.box.Stats().Retrying && late.Stats().Retrying })
		require.NoError(f, restart())
		f.awaitBacklog(outbox.Backlog{})
		f.await("the late relay", func() bool { return late.Stats().Running })
	}, outbox.Postgres, outbox.MySQL)
}

func TestBadRowsAreSetAsideAndBlockNothing(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		require.NoError(f, f.rdb.RPush(f.ctx, "a list\x00\xff", "item").Err())
		f.exec("INSERT INTO OUTBOX (name) VALUES ('')")
		f.exec("INSERT INTO OUTBOX (name) VALUES ('" + strings.Repeat("k", 100<<10) + "')")
		f.exec("INSERT INTO OUTBOX (kind, name) VALUES ('prefix', 'odd kind')")
		f.exec("INSERT INTO OUTBOX (format, name) VALUES (2, 'from the future')")
		f.abandon(append(numbered("key", 20), "a list\x00\xff")...)
		f.relay(f.box)
		f.awaitBacklog(outbox.Backlog{BadRows: 5})
		require.Positive(f, f.spy.count("key7"))
		require.Zero(f, f.spy.count("from the future"))

		bad, err := f.box.BadRows(f.ctx, 10)
		require.NoError(f, err)
		require.Len(f, bad, 5)
		for i, reason := range []string{leasecache.ErrInvalidKey.Error(), leasecache.ErrInvalidKey.Error(), `"prefix"`, "format 2", leasecache.ErrWrongType.Error()} {
			require.Contains(f, bad[i].Reason, reason)
		}
		require.Equal(f, "a list\x00\xff", bad[4].Name)

		require.NoError(f, f.rdb.Del(f.ctx, "a list\x00\xff").Err())
		f.exec("UPDATE OUTBOX SET error = NULL")
		f.awaitBacklog(outbox.Backlog{BadRows: 4})
	})
}

func TestRowsThatKeepFailingBlockNothing(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.spy.intercept(func(keys []string) error {
			if slices.ContainsFunc(keys, func(key string) bool { return strings.HasPrefix(key, "dead shard") }) {
				return leasecache.ErrTagFailed
			}
			return nil
		})
		f.abandon(numbered("dead shard", 1100)...) // more than a batch
		f.abandon(numbered("key", 100)...)
		f.relay(f.box)
		f.awaitBacklog(outbox.Backlog{Rows: 1100})
	}, outbox.Postgres)
}

func TestRepeatSurvivesACrash(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		writer := f.newBox(outbox.Config{RepeatAfter: time.Hour})
		require.NoError(f, f.write(writer, "died after the tag"))
		tx, _ := f.record(writer, "died before the tag")
		require.NoError(f, tx.Commit())

		stop := f.relay(f.box) // which has no RepeatAfter of its own
		f.awaitBacklog(outbox.Backlog{Repeats: 2})
		stop()
		f.fetch("died after the tag", "from a lagging replica")

		f.exec("UPDATE OUTBOX SET repeat_at_ms = repeat_at_ms - 50 * 60000")
		f.relay(f.box)
		f.abandon("marks a full pass")
		f.awaitBacklog(outbox.Backlog{Repeats: 2})
		require.Equal(f, 1, f.spy.count("died after the tag"))

		f.exec("UPDATE OUTBOX SET repeat_at_ms = repeat_at_ms - 10 * 60000")
		f.awaitBacklog(outbox.Backlog{})
		require.Equal(f, 2, f.spy.count("died before the tag"))
		require.Equal(f, "new", f.fetch("died after the tag", "new"))
	})
}

func TestRelayRepeatsRowsFromOtherPrograms(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.exec("INSERT INTO OUTBOX (name) VALUES ('key')")
		f.relay(f.newBox(outbox.Config{RepeatAfter: 5 * time.Millisecond}))
		f.awaitBacklog(outbox.Backlog{})
		require.Equal(f, 2, f.spy.count("key"))
	})
}

func TestRelayEndsWhenTheCacheIsClosed(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.abandon("key")
		f.spy.intercept(func([]string) error { return leasecache.ErrClosed })
		require.ErrorIs(f, f.box.Run(f.ctx), leasecache.ErrClosed)
		require.Equal(f, outbox.Backlog{Rows: 1}, f.backlog())
	}, outbox.SQLite)
}

func TestLagIsTheAgeOfTheOldestOwedTag(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		lag := func() time.Duration {
			b, err := f.box.Backlog(f.ctx)
			require.NoError(f, err)
			return b.Lag.Round(10 * time.Minute)
		}
		require.NoError(f, f.write(f.newBox(outbox.Config{RepeatAfter: time.Hour}), "repeat not due"))
		f.exec("INSERT INTO OUTBOX (format, name, recorded_ms) VALUES (2, 'bad', 1)")
		require.Zero(f, lag())
		f.abandon("owed")
		f.exec("UPDATE OUTBOX SET recorded_ms = recorded_ms - 3600000")
		require.Equal(f, time.Hour, lag())
	})
}
