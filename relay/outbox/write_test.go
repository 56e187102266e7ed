package outbox_test

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay/outbox"
)

func TestWriteTagsKeysAndGroupsAndLeavesNoRow(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.fetch("key", "old")
		f.fetch("member", "old", leasecache.InGroups("group"))
		f.fetch("group", "old")
		require.NoError(f, f.box.Write(f.ctx, func(_ *sql.Tx, tags *outbox.Tags) error {
			tags.AddKeys("key", "key")
			tags.AddGroups("group")
			return nil
		}))
		require.Equal(f, "new", f.fetch("key", "new"))
		require.Equal(f, "new", f.fetch("member", "new", leasecache.InGroups("group")))
		require.Equal(f, "old", f.fetch("group", "new"), "a group is not the key of the same name")
		require.Zero(f, f.backlog())
		require.Equal(f, uint64(2), f.box.Stats().Tags)
	})
}

func TestRollbackTagsNothing(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.exec("CREATE TABLE OUTBOX_data (n integer)")
		write := func(end func(tags *outbox.Tags) error) error {
			return f.box.Write(f.ctx, func(tx *sql.Tx, tags *outbox.Tags) error {
				_, err := tx.Exec("INSERT INTO " + f.table + "_data VALUES (1)")
				require.NoError(f, err)
				tags.AddKeys("key")
				return end(tags)
			})
		}
		failure := errors.New("no funds")
		require.Same(f, failure, write(func(*outbox.Tags) error { return failure }))
		require.Panics(f, func() { _ = write(func(*outbox.Tags) error { panic("bug") }) })
		for _, invalid := range []string{"", strings.Repeat("k", 64<<10+1)} {
			require.ErrorIs(f, write(func(tags *outbox.Tags) error { tags.AddKeys(invalid); return nil }), leasecache.ErrInvalidKey)
			require.ErrorIs(f, write(func(tags *outbox.Tags) error { tags.AddGroups(invalid); return nil }), leasecache.ErrInvalidKey)
		}

		var rows int
		require.NoError(f, f.db.QueryRow("SELECT COUNT(*) FROM "+f.table+"_data").Scan(&rows))
		require.Zero(f, rows)
		require.Zero(f, f.spy.count("key"))
		require.Zero(f, f.backlog())
		require.Zero(f, f.db.Stats().InUse)
	})
}

func TestFailedTagIsAnErrorAndStaysOwed(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.spy.intercept(func([]string) error { return leasecache.ErrTagFailed })
		err := f.write(f.box, "key")
		require.ErrorIs(f, err, outbox.ErrNotTagged)
		require.ErrorIs(f, err, leasecache.ErrTagFailed)
		require.Equal(f, outbox.Backlog{Rows: 1}, f.backlog())
	})
}

func TestLargeWriteRemovesItsOwnRowsOnly(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		keys := numbered("key", 1100) // more rows than one statement takes
		if f.dialect == outbox.MySQL {
			keys = append(keys, numbered(strings.Repeat("k", 60<<10), 100)...) // more bytes than one packet
		}
		f.abandon("before")
		tx, receipt := f.record(f.box, keys...)
		require.NoError(f, tx.Commit())
		f.abandon("after")
		require.NoError(f, f.box.Deliver(f.ctx, receipt))
		require.Equal(f, outbox.Backlog{Rows: 2}, f.backlog())
	})
}

func TestReceiptOfARollbackRemovesNoOtherRow(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		tx, receipt := f.record(f.box, "undone")
		require.NoError(f, tx.Rollback())
		f.abandon("owed") // SQLite gives it the same id
		require.NoError(f, f.box.Deliver(f.ctx, receipt))
		require.Equal(f, outbox.Backlog{Rows: 1}, f.backlog())
	})
}

func TestWriteDoesNotWaitForAnOpenTransaction(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		tx, receipt := f.record(f.box, numbered("key", 50)...)
		require.NoError(f, tx.Commit())
		open, _ := f.record(f.box, "open")
		ctx, cancel := context.WithTimeout(f.ctx, 20*time.Second)
		defer cancel()
		require.NoError(f, f.box.Deliver(ctx, receipt))
		require.Zero(f, f.backlog())
		require.NoError(f, open.Rollback())
	}, outbox.Postgres, outbox.MySQL)
}

func TestWriteInsideUpdateKeepsTheWriteLock(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		f.fetch("key", "old")
		require.NoError(f, f.cache.Update(f.ctx, []string{"key"}, func(context.Context) error {
			err := f.write(f.box, "key")
			f.fetch("key", "read under the lock")
			require.Equal(f, "not stored", f.fetch("key", "not stored"))
			return err
		}))
		require.Equal(f, "new", f.fetch("key", "new"))
		require.Zero(f, f.backlog())
	}, outbox.Postgres)
}

func TestBadArgumentsAreRefused(t *testing.T) {
	onEachDatabase(t, func(f *fixture) {
		require.ErrorIs(f, f.box.Write(f.ctx, nil), leasecache.ErrInvalidArgument)
		for _, notATransaction := range []outbox.Execer{nil, f.db, (*sql.Tx)(nil)} {
			_, err := f.box.Record(f.ctx, notATransaction, outbox.Tags{Keys: []string{"key"}})
			require.ErrorIs(f, err, leasecache.ErrInvalidArgument)
		}
		_, err := f.box.BadRows(f.ctx, 0)
		require.ErrorIs(f, err, leasecache.ErrInvalidArgument)
		require.NoError(f, f.box.Deliver(f.ctx, outbox.Receipt{}))
	}, outbox.SQLite)
}
