// Package script cuts one Lua file into the scripts that it holds.
package script

import (
	"crypto/sha1"
	"encoding/hex"
	"strings"

	"github.com/leasecache/leasecache/internal/pipe"
)

// Script is a Lua script that takes one key.
type Script struct {
	source string
	sha    any // boxed once, as go-redis wants its arguments
}

// File is a Lua file's sections by name, as lines without comments. In the file,
// "--- script NAME" and "--- part NAME" start a section and "--- use NAME" pastes one in.
type File map[string][]string

// Parse reads such a file.
func Parse(text string) File {
	file, name := File{}, ""
	for line := range strings.Lines(text) {
		switch line = strings.TrimSpace(line); {
		case strings.HasPrefix(line, "--- script "), strings.HasPrefix(line, "--- part "):
			name = line[strings.LastIndexByte(line, ' ')+1:]
		case strings.HasPrefix(line, "--- use "), line != "" && !strings.HasPrefix(line, "--"):
			file[name] = append(file[name], line)
		}
	}
	return file
}

// Cut returns the script called name. It panics if a section is missing: the file
// is part of the program.
func (f File) Cut(name string) *Script {
	var source strings.Builder
	f.paste(&source, name)
	return &Script{source: source.String(), sha: Digest(source.String())}
}

func (f File) paste(out *strings.Builder, name string) {
	if len(f[name]) == 0 {
		panic("no Lua section named " + name)
	}
	for _, line := range f[name] {
		if part, ok := strings.CutPrefix(line, "--- use "); ok {
			f.paste(out, part)
		} else {
			out.WriteString(line)
			out.WriteByte('\n')
		}
	}
}

// KeyAt is where the key is among the arguments of a script's call.
const KeyAt = 3

// Call returns the command that runs the script on key, with first and argv as its ARGV.
func (s *Script) Call(key, first string, argv ...any) (call pipe.Call) {
	s.Prepare(&call, key, first, argv...)
	return call
}

// Prepare is Call in place.
func (s *Script) Prepare(call *pipe.Call, key, first string, argv ...any) {
	args := make([]any, 5, 5+len(argv))
	args[0], args[1], args[2], args[KeyAt], args[4] = "evalsha", s.sha, "1", key, first
	size := len(key)
	for _, arg := range argv {
		if text, ok := arg.(string); ok {
			size += len(text)
		}
	}
	call.Key, call.Args, call.Source, call.Size = key, append(args, argv...), s.source, size
}

// Digest returns what redis.sha1hex returns for text.
func Digest(text string) string {
	sum := sha1.Sum([]byte(text))
	return hex.EncodeToString(sum[:])
}
