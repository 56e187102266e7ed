package pgcdc

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/leasecache/leasecache/relay/internal/mapping"
)

// columnType is a column's type with any domains taken off.
type columnType struct {
	oid      uint32
	category string // pg_type.typcategory
	name     string
}

func (d *database) columnType(ctx context.Context, oid uint32) (columnType, error) {
	t := columnType{name: "a type that has been dropped"}
	err := d.conn.QueryRow(ctx, `
		WITH RECURSIVE chain AS (
		  SELECT oid, typbasetype, typcategory FROM pg_type WHERE oid = $1
		  UNION ALL
		  SELECT b.oid, b.typbasetype, b.typcategory FROM pg_type b JOIN chain ON b.oid = chain.typbasetype)
		SELECT oid, typcategory::text, 'type ' || format_type(oid, NULL) FROM chain WHERE typbasetype = 0`,
		oid).Scan(&t.oid, &t.category, &t.name)
	if err != nil && !errors.Is(err, pgx.ErrNoRows) {
		return t, fmt.Errorf("reading type %d: %w", oid, err)
	}
	return t, nil
}

// check reports why a column of this type cannot be the table's given column.
func (c columnType) check(t *mapping.Table, column int) error {
	switch c.oid {
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.OIDOID, pgtype.NumericOID,
		pgtype.UUIDOID, pgtype.DateOID, pgtype.BoolOID, pgtype.ByteaOID:
	default:
		if c.category != "S" && c.category != "E" { // strings and enums
			return fmt.Errorf("column %s of %s has %s, which has no single printed form; map another column, or a group",
				t.Columns[column], t.Name, c.name)
		}
	}
	return t.CheckFormat(column, c.oid == pgtype.ByteaOID)
}

// value converts the server's text for a column.
func (c columnType) value(data []byte) mapping.Value {
	text := string(data)
	switch c.oid {
	case pgtype.BoolOID:
		return mapping.Text(strconv.FormatBool(text == "t"))
	case pgtype.ByteaOID:
		raw, err := hex.DecodeString(strings.TrimPrefix(text, `\x`))
		if err != nil {
			return mapping.Value{}
		}
		return mapping.Text(string(raw))
	}
	return mapping.Text(text)
}
