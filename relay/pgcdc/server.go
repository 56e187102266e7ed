package pgcdc

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"strings"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/leasecache/leasecache/relay/internal/capture"
)

const (
	codeNoPrivilege  = "42501"
	codeLimitReached = "53400"
)

func hasCode(err error, code string) bool {
	var pgErr *pgconn.PgError
	return errors.As(err, &pgErr) && pgErr.Code == code
}

// database is the connection that holds a relay's lock and manages its objects.
type database struct {
	conn *pgx.Conn
	name string
}

func (d *database) ident() string { return pgx.Identifier{d.name}.Sanitize() }

func (d *database) checkServer(ctx context.Context) error {
	var version int
	var walLevel, standbys, application string
	var inRecovery bool
	err := d.conn.QueryRow(ctx, `
		SELECT current_setting('server_version_num')::int, current_setting('wal_level'), pg_is_in_recovery(),
		       current_setting('synchronous_standby_names'), current_setting('application_name')`,
	).Scan(&version, &walLevel, &inRecovery, &standbys, &application)
	switch {
	case err != nil:
		return fmt.Errorf("reading the server's settings: %w", err)
	case version < 140000:
		return capture.SetupErrorf("the server is PostgreSQL %d; 14 or later is needed", version/10000)
	case walLevel != "logical":
		return capture.SetupErrorf("wal_level is %s. Run this, then restart the server: ALTER SYSTEM SET wal_level = logical;", walLevel)
	case inRecovery:
		// Not ErrSetup: during a failover the address is about to be right again.
		return errors.New("the server is a standby; connect to the primary")
	}
	// As a synchronous standby the relay would wait for a commit that waits for it.
	for _, name := range strings.FieldsFunc(standbys, func(r rune) bool { return strings.ContainsRune(`(),"`, r) }) {
		if name = strings.TrimSpace(name); name == "*" || strings.EqualFold(name, application) {
			return capture.SetupErrorf("synchronous_standby_names is %q, which could make the relay a synchronous standby. "+
				"List the real standbys by name: ALTER SYSTEM SET synchronous_standby_names = 'FIRST 1 (standby1, standby2)'; "+
				"SELECT pg_reload_conf();", standbys)
		}
	}
	return nil
}

// tryLead takes the relay's lock, and reports whether it has that and the slot is free.
func (d *database) tryLead(ctx context.Context) (leading bool, err error) {
	key := fnv.New64a()
	key.Write([]byte("leasecache relay " + d.name))
	// The idle timeout frees the lock of a relay that is frozen or cut off. Local
	// commits keep the relay's own writes from waiting for a standby. With row
	// security off, a policy gives an error instead of hiding rows.
	err = d.conn.QueryRow(ctx, `
		SELECT pg_try_advisory_lock($1) AND NOT EXISTS (
		         SELECT FROM pg_replication_slots WHERE slot_name = $2 AND database = current_database() AND active),
		       set_config('idle_session_timeout', '30s', false), set_config('synchronous_commit', 'local', false),
		       set_config('row_security', 'off', false)`,
		int64(key.Sum64()), d.name).Scan(&leading, nil, nil, nil)
	if err != nil {
		return false, fmt.Errorf("taking the relay's lock: %w", err)
	}
	return leading, nil
}

// alter runs statements in one transaction.
func (d *database) alter(ctx context.Context, statements string) error {
	_, err := d.conn.Exec(ctx, statements)
	if hasCode(err, codeNoPrivilege) {
		return capture.SetupErrorf("%w. Connect as the owner of the tables, or have a superuser run: %s; ALTER PUBLICATION %s OWNER TO %s;",
			err, statements, d.ident(), pgx.Identifier{d.conn.Config().User}.Sanitize())
	} else if err != nil {
		return fmt.Errorf("%s: %w", statements, err)
	}
	return nil
}

func (d *database) logEnd(ctx context.Context) (end pglogrepl.LSN, err error) {
	err = d.conn.QueryRow(ctx, `SELECT pg_current_wal_insert_lsn()::text`).Scan(&end)
	return end, err
}

type slot struct {
	confirmed pglogrepl.LSN
	backlog   int64
	lost      bool // the server has removed WAL that the slot needs
}

// slot returns nil if there is none.
func (d *database) slot(ctx context.Context) (*slot, error) {
	var s slot
	var ours bool
	err := d.conn.QueryRow(ctx, `
		SELECT coalesce(plugin = 'pgoutput' AND database = current_database(), false), coalesce(wal_status = 'lost', false),
		       coalesce(confirmed_flush_lsn, '0/0')::text, greatest(pg_current_wal_lsn() - confirmed_flush_lsn, 0)::bigint
		FROM pg_replication_slots WHERE slot_name = $1`, d.name).Scan(&ours, &s.lost, &s.confirmed, &s.backlog)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return nil, nil
	case err != nil:
		return nil, fmt.Errorf("reading the replication slot: %w", err)
	case !ours:
		return nil, capture.SetupErrorf("the replication slot %s belongs to another database or tool; give the relay another name", d.name)
	}
	return &s, nil
}

func (d *database) createSlot(ctx context.Context) (*slot, error) {
	var s slot
	err := d.conn.QueryRow(ctx, `SELECT lsn::text FROM pg_create_logical_replication_slot($1, 'pgoutput')`, d.name).Scan(&s.confirmed)
	if hasCode(err, codeLimitReached) {
		return nil, capture.SetupErrorf("%w. Drop an unused slot, or raise the limit and restart the server: "+
			"ALTER SYSTEM SET max_replication_slots = 20;", err)
	} else if err != nil {
		return nil, fmt.Errorf("creating the replication slot: %w", err)
	}
	return &s, nil
}

func (d *database) dropSlot(ctx context.Context) error {
	if _, err := d.conn.Exec(ctx, `SELECT pg_drop_replication_slot($1)`, d.name); err != nil {
		return fmt.Errorf("dropping the replication slot: %w", err)
	}
	return nil
}
