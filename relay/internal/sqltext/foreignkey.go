package sqltext

import "github.com/leasecache/leasecache/relay/internal/mapping"

// Action is what a foreign key does to child rows when their parent changes.
type Action int

// The actions of a foreign key.
const (
	// NoAction leaves child rows alone.
	NoAction Action = iota
	// Cascade deletes or updates them as their parent was.
	Cascade
	// Reset updates them to NULL or a default.
	Reset
)

// ForeignKey is one foreign key of a table.
type ForeignKey struct {
	Columns            []string
	Parent             mapping.Name
	ParentColumns      []string
	OnDelete, OnUpdate Action
}

// ForeignKeys reads the output of SHOW CREATE TABLE for a table in schema.
// Unlike information_schema, that statement needs only the SELECT privilege.
func ForeignKeys(create, schema string) []ForeignKey {
	var keys []ForeignKey
	for s := (&scanner{create, schema}); s.skipTo("FOREIGN", "KEY"); {
		key := ForeignKey{Columns: s.list()}
		s.accept("REFERENCES")
		key.Parent = s.name()
		key.ParentColumns = s.list()
		if s.accept("ON", "DELETE") {
			key.OnDelete = s.action()
		}
		if s.accept("ON", "UPDATE") {
			key.OnUpdate = s.action()
		}
		keys = append(keys, key)
	}
	return keys
}

func (s *scanner) action() Action {
	switch {
	case s.accept("CASCADE"):
		return Cascade
	case s.accept("SET", "NULL"), s.accept("SET", "DEFAULT"):
		return Reset
	}
	_ = s.accept("RESTRICT") || s.accept("NO", "ACTION")
	return NoAction
}
