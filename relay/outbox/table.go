package outbox

import (
	"context"
	"database/sql"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	// rowFormat is the version of the rows that this release writes and
	// delivers. It leaves rows of any other format as they are.
	rowFormat = 1

	kindKey   = "key"
	kindGroup = "group"

	// batchRows bounds a relay's memory, and the locks of one statement.
	batchRows = 1000

	// maxNameRead is one byte more than a valid name, so that a huge one is
	// refused without being read whole.
	maxNameRead = 64<<10 + 1
)

// deliverable is the condition that a row is not bad.
var deliverable = fmt.Sprintf("format = %d AND error IS NULL", rowFormat)

var tableName = regexp.MustCompile(`^([A-Za-z_]\w{0,62}\.)?[A-Za-z_]\w{0,62}$`)

// A table runs the outbox's statements. Only integers and constants are written
// into their text; names and messages are parameters.
type table struct {
	syntax
	db      *sql.DB
	dialect Dialect
	name    string // quoted
}

// A row is one tag that is owed.
type row struct {
	id            int64
	kind, name    string
	repeatAfterMS int64
	isRepeat      bool
}

func newTable(db *sql.DB, dialect Dialect, name string) (*table, error) {
	s, ok := syntaxes[dialect]
	if !ok {
		return nil, setupError("dialect %d is not Postgres, MySQL or SQLite", dialect)
	}
	if !tableName.MatchString(name) {
		return nil, setupError(`Table is %q; it must be "table" or "schema.table", each up to 63 letters, digits and underscores`, name)
	}
	quoted := s.quote + strings.ReplaceAll(name, ".", s.quote+"."+s.quote) + s.quote
	return &table{syntax: s, db: db, dialect: dialect, name: quoted}, nil
}

func (t *table) schema() string { return strings.Replace(t.syntax.schema, DefaultTable, t.name, 1) }

// param returns the placeholder of a statement's nth parameter.
func (t *table) param(n int) string {
	if t.dialect == Postgres {
		return "$" + strconv.Itoa(n)
	}
	return "?"
}

// insert adds rows in one statement, and returns an id at or below theirs.
func (t *table) insert(ctx context.Context, tx Execer, rows []row, receipt int64) (int64, error) {
	var q strings.Builder
	q.WriteString("INSERT INTO " + t.name + " (format, kind, name, receipt, repeat_after_ms) VALUES ")
	args := make([]any, 0, 2*len(rows))
	for i, r := range rows {
		if i > 0 {
			q.WriteString(", ")
		}
		args = append(args, []byte(r.name), receipt)
		fmt.Fprintf(&q, "(%d, '%s', %s, %s, %d)", rowFormat, r.kind, t.param(len(args)-1), t.param(len(args)), r.repeatAfterMS)
	}
	result, err := tx.ExecContext(ctx, q.String(), args...)
	if err != nil || t.dialect == Postgres { // which reports no id, and has an index on receipt instead
		return 0, err
	}
	id, err := result.LastInsertId()
	if t.dialect == SQLite { // which reports the last id, where MySQL reports the first
		id -= int64(len(rows) - 1)
	}
	return id, err
}

// A selection names the rows that a statement changes. It has no parameters, so
// that PostgreSQL plans it for the table's present size.
type selection struct{ from, where string }

// byID selects exactly these rows. A gap between their ids may hold a row that
// has committed since they were read, and was never tagged.
func (t *table) byID(ids []int64) selection {
	list := func(separator string) string {
		text := strconv.AppendInt(nil, ids[0], 10)
		for _, id := range ids[1:] {
			text = strconv.AppendInt(append(text, separator...), id, 10)
		}
		return string(text)
	}
	if t.dialect == MySQL {
		// Given an IN list that covers most of the table, MariaDB scans it
		// whatever the hint, and a scan waits for every uncommitted row. The
		// join looks each id up.
		ids := "(SELECT " + list(" AS wanted UNION ALL SELECT ") + " AS wanted) AS ids"
		return selection{ids + " STRAIGHT_JOIN " + t.name + " FORCE INDEX (PRIMARY)", "id = wanted"}
	}
	first, last := slices.Min(ids), slices.Max(ids)
	where := fmt.Sprintf("id BETWEEN %d AND %d", first, last)
	if last-first+1 != int64(len(ids)) {
		// "+ 0" leaves only the bounds to the index: one short range scan, where
		// PostgreSQL would price a lookup per id above a scan of the table.
		where += " AND id + 0 IN (" + list(",") + ")"
	}
	return selection{t.name, where}
}

// byReceipt selects the committed rows of r. It never trusts an id alone:
// SQLite hands out the ids of a rolled-back transaction again.
func (t *table) byReceipt(ctx context.Context, r Receipt) ([]selection, error) {
	switch t.dialect {
	case Postgres:
		return []selection{{t.name, fmt.Sprintf("receipt = %d", r.token)}}, nil
	case SQLite:
		return []selection{{t.name, fmt.Sprintf("id >= %d AND receipt = %d", r.firstID, r.token)}}, nil
	}
	// InnoDB would lock the whole range and wait for other writers' open
	// transactions in it, so find the ids with a plain read.
	var (
		id  int64
		ids []int64
	)
	q := fmt.Sprintf("SELECT id FROM %s WHERE id >= %d AND receipt = %d ORDER BY id LIMIT %d", t.name, r.firstID, r.token, len(r.tags.Keys)+len(r.tags.Groups))
	err := query(ctx, t.db, q, nil, []any{&id}, func() { ids = append(ids, id) })
	var selections []selection
	for chunk := range slices.Chunk(ids, batchRows) {
		selections = append(selections, t.byID(chunk))
	}
	return selections, err
}

func (t *table) remove(ctx context.Context, s selection) (int64, error) {
	verb := "DELETE FROM "
	if t.dialect == MySQL { // whose selection is a join
		verb = "DELETE " + t.name + " FROM "
	}
	return t.exec(ctx, verb+s.from+" WHERE "+s.where)
}

// scheduleRepeat starts the wait for the second tag, unless it has begun.
func (t *table) scheduleRepeat(ctx context.Context, s selection, atLeastMS int64) (int64, error) {
	return t.exec(ctx, fmt.Sprintf("UPDATE %s SET repeat_at_ms = %s + %s(repeat_after_ms, %d) WHERE %s AND repeat_at_ms = 0",
		s.from, t.now, t.greatest, atLeastMS, s.where))
}

// setAside marks a row as bad, which takes it out of delivery.
func (t *table) setAside(ctx context.Context, id int64, reason string) (int64, error) {
	return t.exec(ctx, fmt.Sprintf("UPDATE %s SET error = %s WHERE id = %s AND error IS NULL", t.name, t.param(1), t.param(2)), reason, id)
}

// check tries each kind of statement that a relay needs, changing nothing.
func (t *table) check(ctx context.Context) error {
	nothing := selection{from: t.name, where: "1 = 0"}
	if _, err := t.due(ctx, t.db, math.MaxInt64); err != nil {
		return err
	}
	if _, err := t.scheduleRepeat(ctx, nothing, 0); err != nil {
		return err
	}
	_, err := t.remove(ctx, nothing)
	return err
}
