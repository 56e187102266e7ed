package relayrig

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/leasecache/leasecache/relay/outbox"
)

const keyPrefix = "item:"

// TTL outlasts every run, so that no stale entry heals by expiring.
const TTL = 24 * time.Hour

// Key returns the cache key of an item.
func Key(id int) string { return keyPrefix + strconv.Itoa(id) }

// Keys returns the keys of items first to last.
func Keys(first, last int) []string {
	keys := make([]string, 0, last-first+1)
	for id := first; id <= last; id++ {
		keys = append(keys, Key(id))
	}
	return keys
}

// Bump returns the statement that raises the version of the items that match
// the SQL condition where.
func Bump(where string) string { return "UPDATE items SET version = version + 1 WHERE " + where }

// Change returns the statements with which a program that never talks to Redis
// changes those items on this route.
func (r Route) Change(where string) []string {
	if !r.Outbox {
		return []string{Bump(where)}
	}
	name := "CONCAT('" + keyPrefix + "', id)"
	if r.Dialect == outbox.Postgres {
		name = "convert_to(" + name + ", 'UTF8')"
	}
	return []string{Bump(where), "INSERT INTO " + outbox.DefaultTable + " (name) SELECT " + name + " FROM items WHERE " + where}
}

// Begin returns an open transaction that has run statements.
func Begin(ctx context.Context, db *sql.DB, statements []string) (*sql.Tx, error) {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	for _, statement := range statements {
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w", statement, err), tx.Rollback())
		}
	}
	return tx, nil
}

// Commit runs statements in one transaction.
func Commit(ctx context.Context, db *sql.DB, statements []string) error {
	tx, err := Begin(ctx, db, statements)
	if err != nil {
		return err
	}
	return tx.Commit()
}

// Load is the batch loader for items: each value is the item's version.
func (r *Rig) Load(ctx context.Context, keys []string) (map[string]string, error) {
	ids := strings.ReplaceAll(strings.Join(keys, ","), keyPrefix, "")
	rows, err := r.DB.QueryContext(ctx, "SELECT id, version FROM items WHERE id IN ("+ids+")")
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	versions := make(map[string]string, len(keys))
	for rows.Next() {
		var id, version string
		if err := rows.Scan(&id, &version); err != nil {
			return nil, err
		}
		versions[keyPrefix+id] = version
	}
	return versions, rows.Err()
}

// Stale returns the keys for which the cache serves something other than what
// the database holds. It leaves every key cached.
func (r *Rig) Stale(ctx context.Context, keys []string) ([]string, error) {
	var stale []string
	for chunk := range slices.Chunk(keys, 500) {
		cached, err := r.Cache.FetchBatch(ctx, chunk, TTL, r.Load)
		if err != nil {
			return nil, err
		}
		current, err := r.Load(ctx, chunk)
		if err != nil {
			return nil, err
		}
		for _, key := range chunk {
			if cached[key] != current[key] {
				stale = append(stale, key)
			}
		}
	}
	return stale, nil
}

// Warm caches keys.
func (r *Rig) Warm(ctx context.Context, keys []string) error {
	for chunk := range slices.Chunk(keys, 500) {
		if _, err := r.Cache.FetchBatch(ctx, chunk, TTL, r.Load); err != nil {
			return err
		}
	}
	return nil
}

// Settle gives a relay up to limit to tag keys, and returns those still stale.
func (r *Rig) Settle(ctx context.Context, keys []string, limit time.Duration) (stale []string, err error) {
	stale = keys
	if waitErr := Await(ctx, limit, func() (bool, error) {
		stale, err = r.Stale(ctx, stale)
		return len(stale) == 0, err
	}); errors.Is(waitErr, context.Canceled) {
		return nil, waitErr
	}
	return stale, err
}
