package main

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/leasecache/leasecache/lab/internal/history"
)

// keyCount is small so that readers and writers keep meeting on a key.
const keyCount = 32

// database is one scenario's schema in PostgreSQL. Each commit also logs
// itself, so the history has even the writes of a process that was killed
// before it could report them.
type database struct{ pool *pgxpool.Pool }

func openDatabase(ctx context.Context, dsn, schema string) (database, error) {
	config, err := pgxpool.ParseConfig(dsn)
	if err != nil {
		return database{}, err
	}
	config.MaxConns = 4
	config.ConnConfig.RuntimeParams["search_path"] = schema
	pool, err := pgxpool.NewWithConfig(ctx, config)
	return database{pool}, err
}

func (db database) create(ctx context.Context, schema string) error {
	_, err := db.pool.Exec(ctx, fmt.Sprintf(`
		CREATE SCHEMA %s;
		CREATE TABLE counters (key int PRIMARY KEY, version bigint NOT NULL);
		CREATE TABLE commits (key int, version bigint, process int, called bigint);
		INSERT INTO counters SELECT key, 0 FROM generate_series(0, %d) key`,
		pgx.Identifier{schema}.Sanitize(), keyCount-1))
	return err
}

// versions returns the current version of every key.
func (db database) versions(ctx context.Context) (versions []int64, err error) {
	err = db.pool.QueryRow(ctx, `SELECT array_agg(version ORDER BY key) FROM counters`).Scan(&versions)
	return versions, err
}

// commit writes the next version of op's key and returns it.
func (db database) commit(ctx context.Context, op history.Op) (version int64, err error) {
	err = db.pool.QueryRow(ctx, `
		WITH next AS (UPDATE counters SET version = version + 1 WHERE key = $1 RETURNING key, version)
		INSERT INTO commits SELECT key, version, $2, $3 FROM next RETURNING version`,
		op.Key, op.Process, op.Call).Scan(&version)
	return version, err
}

// writes returns every committed write, as one that never returned.
func (db database) writes(ctx context.Context) ([]history.Op, error) {
	rows, err := db.pool.Query(ctx, `SELECT key, version, process, called FROM commits`)
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (history.Op, error) {
		op := history.Op{Write: true, Return: history.Never}
		err := row.Scan(&op.Key, &op.Version, &op.Process, &op.Call)
		return op, err
	})
}
