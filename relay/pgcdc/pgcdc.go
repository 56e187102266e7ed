// Package pgcdc tags the keys of rows that change in PostgreSQL, whichever
// program changes them, by following logical replication (pgoutput).
//
// It needs PostgreSQL 14 or later with wal_level=logical, and a role with
// REPLICATION that owns the mapped tables. It creates a replication slot and a
// publication, both named by relay.Config.Name. The slot makes the server keep
// WAL while the relay is stopped: call [Drop] when retiring one.
package pgcdc

import (
	"context"
	"fmt"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"

	"github.com/leasecache/leasecache/relay"
	"github.com/leasecache/leasecache/relay/internal/capture"
	"github.com/leasecache/leasecache/relay/internal/connurl"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

// Relay follows one database.
type Relay struct {
	engine *capture.Engine
	config *pgx.ConnConfig

	// Both are set by the first session of a run.
	tables []*mapping.Table
	began  pglogrepl.LSN
}

// New returns a relay for the database at url, a postgres:// URL. It does not
// connect. Its errors match relay.ErrSetup and never quote the URL.
func New(url string, tagger relay.Tagger, cfg relay.Config) (*Relay, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	engine, err := capture.New(tagger, cfg)
	if err != nil {
		return nil, err
	}
	return &Relay{engine: engine, config: config}, nil
}

// Run tags every change committed since the relay first ran, at least once,
// until ctx ends; it then returns nil. It reconnects to the database and
// retries failed tags for as long as it takes.
//
// It stops with an error matching relay.ErrSetup, with a *relay.GapError, if
// the tagger is closed, or if its first connection fails.
func (r *Relay) Run(ctx context.Context) error { return r.engine.Run(ctx, r.follow) }

// Stats returns a snapshot. It is safe to call while Run is running.
func (r *Relay) Stats() relay.Stats { return r.engine.Stats() }

// Drop removes the slot and publication of the relay called name, or of the
// default name if that is empty, and reports whether either existed. It fails
// while that relay is running. Changes that were not yet tagged never will be.
func Drop(ctx context.Context, url, name string) (existed bool, err error) {
	config, err := parseURL(url)
	if err != nil {
		return false, err
	}
	if name, err = capture.Name(name); err != nil {
		return false, err
	}
	conn, err := connect(ctx, config)
	if err != nil {
		return false, err
	}
	defer hangUp(conn)
	db := &database{conn, name}
	if err := capture.AwaitStopped(ctx, name, db.tryLead); err != nil {
		return false, err
	}
	slot, err := db.slot(ctx)
	if err != nil {
		return false, err
	}
	pub, err := db.publication(ctx)
	if err != nil {
		return false, err
	}
	if slot != nil {
		if err := db.dropSlot(ctx); err != nil {
			return false, err
		}
	}
	return slot != nil || pub != nil, db.alter(ctx, "DROP PUBLICATION IF EXISTS "+db.ident())
}

func parseURL(url string) (*pgx.ConnConfig, error) {
	config, err := connurl.Postgres(url)
	if err != nil {
		return nil, capture.SetupErrorf("%w", err)
	}
	params := config.RuntimeParams
	delete(params, "replication") // other tools want it in the URL
	if params["application_name"] == "" {
		params["application_name"] = "leasecache_relay"
	}
	// The server prints key columns, so its formats must not depend on the role.
	params["client_encoding"], params["datestyle"], params["bytea_output"] = "UTF8", "ISO", "hex"
	// The relay bounds its own queries, and creating a slot may rightly take long.
	params["statement_timeout"] = "0"
	return config, nil
}

func connect(ctx context.Context, config *pgx.ConnConfig) (*pgx.Conn, error) {
	conn, err := capture.WithTimeout(ctx, func(ctx context.Context) (*pgx.Conn, error) { return pgx.ConnectConfig(ctx, config) })
	if err != nil {
		return nil, fmt.Errorf("connecting to PostgreSQL: %w", err)
	}
	return conn, nil
}

func hangUp(conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), capture.GoodbyeTimeout)
	defer cancel()
	_ = conn.Close(ctx) // the socket is closed whatever the result
}
