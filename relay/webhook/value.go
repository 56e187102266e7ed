package webhook

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"time"

	"github.com/leasecache/leasecache/relay/internal/mapping"
)

// unavailable is what Debezium sends for a large value that an update left alone.
const unavailable = "__debezium_unavailable_value"

// maxScale is the most digits that PostgreSQL keeps after the decimal point.
const maxScale = 16383

// schema is a Kafka Connect schema.
type schema struct {
	Type       string
	Name       string
	Field      string
	Fields     []schema
	Parameters struct{ Scale string }
}

// field returns the schema of a struct's field, or nil if it is not known.
func (s *schema) field(name string) *schema {
	if s != nil {
		for i := range s.Fields {
			if strings.EqualFold(s.Fields[i].Field, name) {
				return &s.Fields[i]
			}
		}
	}
	return nil
}

// row picks t's columns out of an event's row. Those it cannot read stay unknown.
func row(t *mapping.Table, fields object, described *schema) ([]mapping.Value, error) {
	values := make([]mapping.Value, len(t.Columns))
	var problems []error
	for i, column := range t.Columns {
		raw := fields[column]
		switch string(raw) {
		case "", `"` + unavailable + `"`:
			continue
		case "null":
			values[i].State = mapping.Null
			continue
		}
		s := described.field(column)
		if s == nil {
			// With no schema, only a format in the template tells bytes from text.
			s = &schema{}
			if t.CheckFormat(i, true) == nil {
				s.Type = "bytes"
			}
		}
		text, err := printed(raw, s)
		if err != nil {
			err = fmt.Errorf("column %s %w", column, err)
		} else {
			err = t.CheckFormat(i, s.Type == "bytes" && s.Name == "")
		}
		if err != nil {
			problems = append(problems, err)
		} else if text != unavailable {
			values[i] = mapping.Text(text)
		}
	}
	return values, errors.Join(problems...)
}

var errEncoding = errors.New("is not encoded as its type requires")

// printed returns a value as the database would print it.
func printed(raw json.RawMessage, s *schema) (string, error) {
	text, quoted := string(raw), raw[0] == '"'
	if quoted && json.Unmarshal(raw, &text) != nil {
		return "", errEncoding
	}
	switch {
	case s.Name == "io.debezium.time.Date", s.Name == "org.apache.kafka.connect.data.Date":
		days, err := strconv.ParseInt(text, 10, 32)
		if err != nil {
			return "", errEncoding
		}
		return time.Unix(days*24*60*60, 0).UTC().Format(time.DateOnly), nil
	case s.Name == "org.apache.kafka.connect.data.Decimal":
		if !quoted {
			return text, nil // the converter's decimal.format is NUMERIC
		}
		return decimal(text, s.Parameters.Scale)
	case strings.Contains(s.Name, "Time"), strings.HasPrefix(s.Type, "float"), s.Type == "double",
		raw[0] == '{', raw[0] == '[', !quoted && text != "true" && text != "false" && strings.ContainsAny(text, ".eE"):
		return "", errors.New("has a type with no single printed form, so it cannot be part of a key")
	case s.Type == "bytes":
		data, err := base64.StdEncoding.DecodeString(text)
		if err != nil || !quoted {
			return "", errEncoding
		}
		return string(data), nil
	}
	return text, nil // a number keeps its digits: no float64 is involved
}

// decimal prints a Connect Decimal: a big-endian two's complement integer in
// base64, and a scale.
func decimal(encoded, scale string) (string, error) {
	data, err := base64.StdEncoding.DecodeString(encoded)
	digits, errScale := strconv.Atoi(scale)
	if err != nil || errScale != nil || len(data) == 0 || digits < 0 || digits > maxScale {
		return "", errEncoding
	}
	n := new(big.Int).SetBytes(data)
	if data[0]&0x80 != 0 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(data))))
	}
	divisor := new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(digits)), nil)
	return new(big.Rat).SetFrac(n, divisor).FloatString(digits), nil
}
