// Package sqltext reads just enough of MySQL's SQL to say what a logged
// statement can do to rows, and which foreign keys a table has.
package sqltext

import (
	"slices"
	"strings"

	"github.com/leasecache/leasecache/relay/internal/mapping"
)

type token struct {
	text   string
	quoted bool // so it is no keyword or punctuation
}

// scanner reads tokens on demand: a logged statement can be very long, and the
// first word often settles it.
type scanner struct {
	rest   string
	schema string // for names that have none
}

// next returns the zero token at the end.
func (s *scanner) next() token {
	s.skipBlanks()
	if s.rest == "" {
		return token{}
	}
	if quote := s.rest[0]; quote == '`' || quote == '"' || quote == '\'' {
		return s.quoted(quote)
	}
	n := 0
	for n < len(s.rest) && isWordByte(s.rest[n]) {
		n++
	}
	t := token{text: s.rest[:max(n, 1)]}
	s.rest = s.rest[len(t.text):]
	return t
}

func isWordByte(c byte) bool {
	return c == '_' || c == '$' || c >= 0x80 || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}

// skipBlanks skips spaces and comments. The inside of /*! ... */ is code.
func (s *scanner) skipBlanks() {
	for s.rest != "" {
		switch r := s.rest; {
		case r[0] <= ' ':
			s.rest = r[1:]
		case strings.HasPrefix(r, "/*!"), strings.HasPrefix(r, "/*M!"):
			_, code, _ := strings.Cut(r, "!")
			s.rest = strings.TrimLeft(code, "0123456789")
		case strings.HasPrefix(r, "*/"):
			s.rest = r[2:]
		case strings.HasPrefix(r, "/*"):
			_, s.rest, _ = strings.Cut(r[2:], "*/")
		case r[0] == '#', strings.HasPrefix(r, "--") && (len(r) == 2 || r[2] <= ' '):
			_, s.rest, _ = strings.Cut(r, "\n")
		default:
			return
		}
	}
}

func (s *scanner) quoted(quote byte) token {
	var text []byte
	i := 1
	for ; i < len(s.rest); i++ {
		c, last := s.rest[i], i+1 == len(s.rest)
		if !last && (c == '\\' && quote != '`' || c == quote && s.rest[i+1] == quote) {
			i++
		} else if c == quote {
			break
		}
		text = append(text, s.rest[i])
	}
	s.rest = s.rest[min(i+1, len(s.rest)):]
	return token{string(text), true}
}

func (s *scanner) done() bool {
	s.skipBlanks()
	return s.rest == ""
}

// accept consumes words if they all come next, and otherwise nothing.
func (s *scanner) accept(words ...string) bool {
	ahead := *s
	for _, word := range words {
		if t := ahead.next(); t.quoted || !strings.EqualFold(t.text, word) {
			return false
		}
	}
	*s = ahead
	return true
}

// acceptAny consumes one of words.
func (s *scanner) acceptAny(words ...string) bool {
	return slices.ContainsFunc(words, func(word string) bool { return s.accept(word) })
}

// skipTo consumes everything up to and including words.
func (s *scanner) skipTo(words ...string) bool {
	for !s.done() {
		if s.accept(words...) {
			return true
		}
		s.next()
	}
	return false
}

func (s *scanner) name() mapping.Name {
	_ = s.accept("IF", "EXISTS") || s.accept("IF", "NOT", "EXISTS")
	s.accept(".") // MariaDB allows .table
	first := s.next().text
	if s.accept(".") {
		return mapping.Name{Schema: first, Table: s.next().text}
	}
	return mapping.Name{Schema: s.schema, Table: first}
}

// list reads "(a, b)".
func (s *scanner) list() (items []string) {
	for more := s.skipTo("("); more; more = s.accept(",") {
		items = append(items, s.next().text)
	}
	s.accept(")")
	return items
}
