package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"
	_ "modernc.org/sqlite" // registers the "sqlite" driver

	"github.com/leasecache/leasecache/relay/outbox"
)

// backendTimeout bounds setting up and cleaning up.
const backendTimeout = 10 * time.Second

// openRedis connects to the server at rawURL, or to an embedded one.
func (a *app) openRedis(ctx context.Context, rawURL string) (*redis.Client, error) {
	if rawURL == "" {
		embedded, err := miniredis.Run()
		if err != nil {
			return nil, err
		}
		a.onClose(func() error { embedded.Close(); return nil })
		embedded.ClockTTL(true) // or no key would ever expire
		rawURL = "redis://" + embedded.Addr()
	}
	opts, err := redis.ParseURL(rawURL)
	if bad, ok := errors.AsType[*url.Error](err); ok {
		err = bad.Err // without the URL, which may hold a password
	}
	if err != nil {
		return nil, fmt.Errorf("-redis: want redis://host:port: %w", err)
	}
	rdb := redis.NewClient(opts)
	a.onClose(rdb.Close)
	if err := rdb.Ping(ctx).Err(); err != nil {
		return nil, fmt.Errorf("-redis: %w", err)
	}
	return rdb, nil
}

// openDB returns an empty database that lasts until the app closes: a schema of
// the given name in the PostgreSQL database at dsn, or an SQLite file.
func (a *app) openDB(ctx context.Context, dsn, name string) (*sql.DB, outbox.Dialect, error) {
	if dsn == "" {
		db, err := a.openSQLite(name)
		return db, outbox.SQLite, err
	}
	db, err := a.openPostgres(ctx, dsn, name)
	if err != nil {
		return nil, 0, fmt.Errorf("-db: %w", err)
	}
	return db, outbox.Postgres, nil
}

func (a *app) openSQLite(name string) (*sql.DB, error) {
	dir, err := os.MkdirTemp("", name)
	if err != nil {
		return nil, err
	}
	a.onClose(func() error { return os.RemoveAll(dir) })
	db, err := sql.Open("sqlite", filepath.Join(dir, "shop.db"))
	if err != nil {
		return nil, err
	}
	a.onClose(db.Close)
	db.SetMaxOpenConns(1) // SQLite takes one writer at a time
	return db, nil
}

func (a *app) openPostgres(ctx context.Context, dsn, name string) (*sql.DB, error) {
	cfg, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	schema := pgx.Identifier{name}.Sanitize()
	// With no other schema on the path, not even the outbox's relay can come
	// upon somebody else's table.
	cfg.RuntimeParams["search_path"] = schema
	db := stdlib.OpenDB(*cfg)
	a.onClose(db.Close)
	db.SetMaxOpenConns(8)
	db.SetMaxIdleConns(8)
	if _, err := db.ExecContext(ctx, "CREATE SCHEMA "+schema); err != nil {
		return nil, err
	}
	a.onClose(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), backendTimeout)
		defer cancel()
		if _, err := db.ExecContext(ctx, "DROP SCHEMA "+schema+" CASCADE"); err != nil {
			return fmt.Errorf("drop the schema %s: %w", schema, err)
		}
		return nil
	})
	return db, nil
}
