package mysqlcdc

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/leasecache/leasecache/relay/internal/capture"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

const binaryCollation = 63

// charsets converts text to UTF-8. The binlog has a column's own bytes, while an
// application sees them converted for its connection.
type charsets struct {
	db          *database
	byCollation map[uint64]string
}

func loadCharsets(ctx context.Context, db *database) (*charsets, error) {
	c := &charsets{db, map[uint64]string{}}
	// MariaDB 10.10 and later give some ids only in the second table, which has
	// no such column elsewhere.
	for _, table := range []string{"COLLATIONS", "COLLATION_CHARACTER_SET_APPLICABILITY"} {
		rows, err := db.query(ctx, "SELECT ID, CHARACTER_SET_NAME FROM information_schema."+table)
		if err != nil && !hasCode(err, codeNoColumn) {
			return nil, fmt.Errorf("listing the collations: %w", err)
		}
		for _, row := range rows {
			if id, err := strconv.ParseUint(row[0], 10, 64); err == nil {
				c.byCollation[id] = row[1]
			}
		}
	}
	return c, nil
}

// printer returns nil for an unknown collation. Text beyond ASCII in a legacy
// character set is converted by the server, whose tables differ from the
// standard ones in places.
func (c *charsets) printer(collation uint64) printer {
	charset := c.byCollation[collation]
	switch {
	case charset == "":
		return nil
	case strings.HasPrefix(charset, "utf8"), charset == "binary":
		return printBytes(0)
	}
	extendsASCII := !slices.Contains([]string{"ucs2", "utf16", "utf16le", "utf32", "swe7"}, charset)
	query := "SELECT HEX(CONVERT(CONVERT(UNHEX(?) USING " + quote(charset) + ") USING utf8mb4))"
	return func(ctx context.Context, value any) (mapping.Value, error) {
		v := padded(value, 0)
		if v.State != mapping.Present || extendsASCII && isASCII(v.Text) {
			return v, nil
		}
		rows, err := capture.WithTimeout(ctx, func(ctx context.Context) ([][]string, error) {
			return c.db.query(ctx, query, hex.EncodeToString([]byte(v.Text)))
		})
		if err != nil {
			return mapping.Value{}, fmt.Errorf("converting from %s: %w", charset, err)
		}
		text, err := hex.DecodeString(rows[0][0])
		return mapping.Text(string(text)), err
	}
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r >= 0x80 })
}
