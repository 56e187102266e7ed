// Package connurl reads connection URLs. No error that it returns quotes one,
// since a URL may hold a password.
package connurl

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const escapeAdvice = "percent-encode special characters in the user name and password, such as %40 for @, %2F for / and %23 for #"

var errMalformed = errors.New("the URL is malformed; check the port, and " + escapeAdvice)

// Parse reads a URL that has one of schemes.
func Parse(raw string, schemes ...string) (*url.URL, error) {
	scheme, rest, ok := strings.Cut(raw, "://")
	if !ok || !slices.Contains(schemes, scheme) {
		return nil, fmt.Errorf("the URL must start with %s://", strings.Join(schemes, ":// or "))
	}
	// A password with a bare / ? or # ends the authority early. Its pieces would
	// be taken for the host and path, and then be quoted in connection errors.
	if end := strings.IndexAny(rest, "/?#"); end >= 0 && strings.Contains(rest[end:], "@") {
		return nil, errors.New("the URL has an @ after its host; " + escapeAdvice)
	}
	u, err := url.Parse(raw)
	if err == nil {
		_, err = url.ParseQuery(u.RawQuery)
	}
	if err != nil {
		return nil, errMalformed
	}
	return u, nil
}

// Postgres reads a postgres:// URL. As in libpq, the PG* variables and the
// password file supply what it leaves out.
func Postgres(raw string) (*pgx.ConnConfig, error) {
	if _, err := Parse(raw, "postgres", "postgresql"); err != nil {
		return nil, err
	}
	cfg, err := pgx.ParseConfig(raw)
	var bad *pgconn.ParseConfigError
	if errors.As(err, &bad) {
		bad.ConnString = "the URL"
		if !strings.Contains(bad.Error(), "failed to parse") { // that one quotes a piece of it
			return nil, bad
		}
	}
	if err != nil {
		return nil, errMalformed
	}
	return cfg, nil
}

// MySQL reads mysql://user:password@host:port/database?parameters, where the
// parameters are those of go-sql-driver/mysql.
func MySQL(raw string) (*mysql.Config, error) {
	u, err := Parse(raw, "mysql", "mariadb")
	if err != nil {
		return nil, err
	}
	database := strings.TrimPrefix(u.Path, "/")
	if u.Hostname() == "" || database == "" {
		return nil, errors.New("the URL needs a host and a database, as in mysql://user@host:3306/shop")
	}
	// The driver would send an unknown parameter to the server in a SET statement.
	if u.Query().Has("password") {
		return nil, errors.New("the password goes before the host, as in mysql://user:password@host/shop")
	}
	addr := net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "3306"))
	cfg, err := mysql.ParseDSN("tcp(" + addr + ")/?" + u.Query().Encode())
	if err != nil {
		return nil, fmt.Errorf("the URL has a bad parameter: %w", err)
	}
	cfg.User, cfg.DBName = u.User.Username(), database
	cfg.Passwd, _ = u.User.Password()
	return cfg, nil
}
