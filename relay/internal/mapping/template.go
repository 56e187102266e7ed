package mapping

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
)

// format says how a binary column is written in a key.
type format string

const (
	formatNone format = ""
	formatUUID format = "uuid"
	formatHex  format = "hex"
	formatRaw  format = "raw"
)

// part is literal text, then a column unless it ends the template.
type part struct {
	text   string
	column int // index into Table.Columns, or noColumn
	format format
}

const noColumn = -1

type template struct {
	parts []part
	group bool
}

// parseTemplate calls column for the index of each column that src names.
func parseTemplate(src string, column func(name string) int) ([]part, error) {
	var parts []part
	var text []byte
	for i := 0; i < len(src); i++ {
		c := src[i]
		switch {
		case c != '{' && c != '}':
			text = append(text, c)
		case i+1 < len(src) && src[i+1] == c:
			text = append(text, c)
			i++
		case c == '}':
			return nil, errors.New("} closes nothing; write }} for a literal brace")
		default:
			inner, _, closed := strings.Cut(src[i+1:], "}")
			if !closed || strings.Contains(inner, "{") {
				return nil, errors.New("{ is not closed; write {{ for a literal brace")
			}
			name, suffix, _ := strings.Cut(inner, ":")
			name = strings.TrimSpace(name)
			if name == "" {
				return nil, errors.New("{} names no column")
			}
			f := format(strings.TrimSpace(suffix))
			if f != formatNone && f != formatUUID && f != formatHex && f != formatRaw {
				return nil, fmt.Errorf("unknown format %q; use uuid, hex or raw", f)
			}
			parts = append(parts, part{string(text), column(name), f})
			text = text[:0]
			i += len(inner) + 1
		}
	}
	if len(text) > 0 {
		parts = append(parts, part{text: string(text), column: noColumn})
	}
	return parts, nil
}

func (t template) constant() bool { return t.parts[0].column == noColumn }

// render returns the template's text for row. The text is valid only if the
// state is Present. A NULL settles the matter even beside an unknown column.
func (t template) render(row []Value) (string, State) {
	var stack [96]byte
	out, state := stack[:0], Present
	for _, p := range t.parts {
		out = append(out, p.text...)
		if p.column == noColumn {
			continue
		}
		v := row[p.column]
		switch {
		case v.State == Null:
			return "", Null
		case v.State == Unknown, p.format == formatUUID && len(v.Text) != 16:
			state = Unknown
		case p.format == formatUUID:
			out = AppendUUID(out, v.Text)
		case p.format == formatHex:
			out = hex.AppendEncode(out, []byte(v.Text))
		default:
			out = append(out, v.Text...)
		}
	}
	return string(out), state
}

// AppendUUID appends the canonical form of a UUID given as 16 bytes.
func AppendUUID(out []byte, raw string) []byte {
	return fmt.Appendf(out, "%x-%x-%x-%x-%x", raw[:4], raw[4:6], raw[6:8], raw[8:10], raw[10:])
}
