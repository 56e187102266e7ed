package main

import (
	"flag"
	"fmt"
	"io"
	"regexp"
	"slices"
)

// usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// parseFlags returns the arguments that are not flags. Flags may follow them,
// so that "tag KEY -redis URL" does not tag a key called "-redis".
func parseFlags(flags *flag.FlagSet, args []string) (rest []string, err error) {
	var literal []string
	if i := slices.Index(args, "--"); i >= 0 {
		args, literal = args[:i], args[i+1:]
	}
	for {
		if err := flags.Parse(args); err != nil {
			return nil, err
		}
		if flags.NArg() == 0 {
			return append(rest, literal...), nil
		}
		rest, args = append(rest, flags.Arg(0)), flags.Args()[1:]
	}
}

func noArguments(args []string) error {
	if len(args) > 0 {
		// It is not quoted: it may be the second half of a password with a space.
		return usagef("this command takes only flags; check the quoting, and give each mapping its own -map")
	}
	return nil
}

var (
	passwordInURL       = regexp.MustCompile(`(://[^:/\s]*:)\S*@`)
	passwordInParameter = regexp.MustCompile(`(?i)(password=)[^\s&]+`)
)

// redactor hides passwords. No message quotes a URL on purpose, but one given in
// the wrong place is quoted as a bad duration, mapping or command.
type redactor struct{ w io.Writer }

func (r redactor) Write(text []byte) (int, error) {
	hidden := passwordInParameter.ReplaceAll(passwordInURL.ReplaceAll(text, []byte("${1}xxxxx@")), []byte("${1}xxxxx"))
	if _, err := r.w.Write(hidden); err != nil {
		return 0, err
	}
	return len(text), nil
}
