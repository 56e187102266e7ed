package main

import (
	"cmp"
	"flag"
	"net/url"
	"strings"

	"github.com/leasecache/leasecache/relay/internal/connurl"
)

const (
	envSource         = "LEASECACHE_SOURCE"
	envSourcePassword = "LEASECACHE_SOURCE_PASSWORD"
)

// source is the -source flag.
type source struct{ flag string }

func defineSource(flags *flag.FlagSet) *source {
	s := &source{}
	flags.StringVar(&s.flag, "source", "", "the database's `URL`; required, here or in $"+envSource)
	return s
}

func (s *source) given(p *process) string {
	return strings.TrimSpace(cmp.Or(s.flag, p.getenv(envSource)))
}

// server returns the URL of a database server, with its password.
func (s *source) server(p *process) (address string, isPostgres bool, err error) {
	address = s.given(p)
	if address == "" {
		return "", false, usagef("give the database's URL in -source or $%s", envSource)
	}
	u, err := connurl.Parse(address, "postgres", "postgresql", "mysql", "mariadb")
	if err != nil {
		return "", false, usagef("-source: %w", err)
	}
	if _, has := u.User.Password(); !has && p.getenv(envSourcePassword) != "" {
		u.User = url.UserPassword(u.User.Username(), p.getenv(envSourcePassword))
		address = u.String()
	}
	return address, strings.HasPrefix(u.Scheme, "postgres"), nil
}
