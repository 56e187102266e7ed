package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// querier is a pool or a transaction.
type querier interface {
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// openPool returns a pool whose connections are all open, so that no strategy
// pays for connecting while it is measured.
func openPool(ctx context.Context, dsn string, size int, tracer pgx.QueryTracer) (*pgxpool.Pool, error) {
	cfg, err := pgxpool.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	cfg.MaxConns = int32(size)
	cfg.ConnConfig.Tracer = tracer
	pool, err := pgxpool.NewWithConfig(ctx, cfg)
	if err != nil {
		return nil, err
	}
	var held []*pgxpool.Conn
	for len(held) < size && err == nil {
		var conn *pgxpool.Conn
		if conn, err = pool.Acquire(ctx); err == nil {
			held = append(held, conn)
		}
	}
	for _, conn := range held {
		conn.Release()
	}
	if err != nil {
		pool.Close()
		return nil, err
	}
	return pool, nil
}

// resetItems makes the table anew, with every row at version 1.
func resetItems(ctx context.Context, db *pgxpool.Pool, rows int) error {
	_, err := db.Exec(ctx, fmt.Sprintf(`
		DROP TABLE IF EXISTS items;
		CREATE TABLE items (id int PRIMARY KEY, version bigint NOT NULL, body text NOT NULL);
		INSERT INTO items SELECT id, 1, repeat('x', %d) FROM generate_series(0, %d) id;
		ANALYZE items`, valueSize, rows-1))
	return err
}

// selectItem takes at least the given time. Like any statement, it answers from
// the snapshot taken at its start.
func selectItem(ctx context.Context, db querier, row int, takes time.Duration) (value string, err error) {
	err = db.QueryRow(ctx, `SELECT version || '|' || body FROM items, pg_sleep($2) WHERE id = $1`,
		row, takes.Seconds()).Scan(&value)
	return value, err
}

func updateItem(ctx context.Context, db querier, row int) (value string, err error) {
	err = db.QueryRow(ctx, `UPDATE items SET version = version + 1 WHERE id = $1 RETURNING version || '|' || body`,
		row).Scan(&value)
	return value, err
}

// versionOf returns the row version with which every value starts.
func versionOf(value string) (int64, error) {
	version, _, _ := strings.Cut(value, "|")
	return strconv.ParseInt(version, 10, 64)
}

// timeline collects the moments at which something happened.
type timeline struct {
	mu    sync.Mutex
	times []time.Time // ascending
}

func (t *timeline) mark() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.times = append(t.times, time.Now())
}

// take returns the moments so far and forgets them.
func (t *timeline) take() []time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	times := t.times
	t.times = nil
	return times
}

// wiretap sees every statement on its way to PostgreSQL, so that a strategy's
// own bookkeeping counts as load too.
type wiretap struct {
	statements timeline // all but BEGIN, COMMIT and ROLLBACK
}

type afterCommitKey struct{}

// afterCommit returns a context under which f runs the moment a commit is
// acknowledged, before the code that committed hears of it.
func afterCommit(ctx context.Context, f func()) context.Context {
	return context.WithValue(ctx, afterCommitKey{}, f)
}

// TraceQueryStart implements pgx.QueryTracer.
func (w *wiretap) TraceQueryStart(ctx context.Context, _ *pgx.Conn, q pgx.TraceQueryStartData) context.Context {
	switch verb, _, _ := strings.Cut(q.SQL, " "); verb {
	case "begin", "commit", "rollback": // as pgx spells them
	default:
		w.statements.mark()
	}
	return ctx
}

// TraceQueryEnd implements pgx.QueryTracer.
func (w *wiretap) TraceQueryEnd(ctx context.Context, conn *pgx.Conn, q pgx.TraceQueryEndData) {
	const outsideTransaction = 'I'
	f, ok := ctx.Value(afterCommitKey{}).(func())
	if ok && q.Err == nil && conn.PgConn().TxStatus() == outsideTransaction &&
		(q.CommandTag.Update() || q.CommandTag.String() == "COMMIT") {
		f()
	}
}
