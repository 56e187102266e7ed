// Package record encodes what writers tell local tiers.
package record

import (
	"strconv"
	"strings"
)

// maxSize is the encoded size beyond which a record names everything instead.
const maxSize = 1 << 20

// Record names the keys and groups of one tag call.
type Record struct {
	Intent bool   // the tags are about to be sent; otherwise they have landed
	ID     string // the same in an intent and in the record that completes it
	Writer string // the process that wants acknowledgements
	All    bool   // stands for every key and group
	Keys   []string
	Groups []string
}

// Encode returns the format version, the phase, and then fields that each are
// a letter, a length, a colon and that many bytes.
func (r *Record) Encode() string {
	var b strings.Builder
	field := func(kind byte, text string) {
		b.WriteByte(kind)
		b.WriteString(strconv.Itoa(len(text)))
		b.WriteByte(':')
		b.WriteString(text)
	}
	if r.Intent {
		b.WriteString("1I")
	} else {
		b.WriteString("1T")
	}
	field('i', r.ID)
	field('w', r.Writer)
	size := 0
	for _, names := range [][]string{r.Keys, r.Groups} {
		for _, name := range names {
			size += len(name) + 4
		}
	}
	if r.All || size > maxSize {
		field('a', "")
		return b.String()
	}
	b.Grow(size)
	for _, key := range r.Keys {
		field('k', key)
	}
	for _, group := range r.Groups {
		field('g', group)
	}
	return b.String()
}

// Decode reads a record. What it does not understand stands for everything,
// which is always safe to drop.
func Decode(text string) Record {
	if !strings.HasPrefix(text, "1I") && !strings.HasPrefix(text, "1T") {
		return Record{All: true}
	}
	r := Record{Intent: text[1] == 'I'}
	for rest := text[2:]; rest != ""; {
		kind := rest[0]
		length, body, _ := strings.Cut(rest[1:], ":")
		n, err := strconv.Atoi(length)
		if err != nil || n < 0 || n > len(body) {
			r.All = true
			break
		}
		switch value := body[:n]; kind {
		case 'i':
			r.ID = value
		case 'w':
			r.Writer = value
		case 'k':
			r.Keys = append(r.Keys, value)
		case 'g':
			r.Groups = append(r.Groups, value)
		default:
			r.All = true
		}
		rest = body[n:]
	}
	return r
}
