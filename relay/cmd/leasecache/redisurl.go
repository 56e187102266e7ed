package main

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache/relay/internal/connurl"
)

var redisSchemes = []string{"redis", "rediss", "redis+cluster", "rediss+cluster", "redis+sentinel", "rediss+sentinel"}

// redisSecrets fill in the passwords that a URL leaves out.
type redisSecrets struct{ password, sentinelPassword string }

// newRedis returns a client for a URL. It does not connect.
func newRedis(raw string, secrets redisSecrets) (redis.UniversalClient, error) {
	raw, others := cutOtherHosts(raw)
	u, err := connurl.Parse(raw, redisSchemes...)
	if err != nil {
		return nil, err
	}
	if u.Hostname() == "" { // go-redis would assume localhost
		return nil, errors.New("the URL has no host")
	}
	var topology string
	u.Scheme, topology, _ = strings.Cut(u.Scheme, "+")
	switch {
	case topology == "sentinel":
		return newSentinel(u, others, secrets)
	case topology == "cluster":
		if db := strings.Trim(u.Path, "/"); db != "" && db != "0" {
			return nil, errors.New("a cluster has only database 0")
		}
		options, err := redis.ParseClusterURL(u.String())
		if err != nil {
			return nil, err
		}
		options.Addrs = append(options.Addrs, withPort(others, "6379")...)
		options.Password = cmp.Or(options.Password, secrets.password)
		return redis.NewClusterClient(options), nil
	case others != nil || u.Query().Has("addr") || u.Query().Has("master_name"):
		return nil, errors.New("for several hosts or a master name, write redis+cluster:// or redis+sentinel://")
	}
	options, err := redis.ParseURL(u.String())
	if err != nil {
		return nil, err
	}
	options.Password = cmp.Or(options.Password, secrets.password)
	return redis.NewClient(options), nil
}

func newSentinel(u *url.URL, others []string, secrets redisSecrets) (redis.UniversalClient, error) {
	master, db, _ := strings.Cut(strings.TrimPrefix(u.Path, "/"), "/")
	user := u.User // go-redis would give it to the Sentinels
	u.User, u.Path, u.RawPath = nil, "/"+db, ""
	u.Host = withPort([]string{u.Host}, "26379")[0]
	options, err := redis.ParseFailoverURL(u.String())
	if err != nil {
		return nil, err
	}
	if options.MasterName = cmp.Or(master, options.MasterName); options.MasterName == "" {
		return nil, errors.New("the URL needs the master's name, as in redis+sentinel://host:26379/mymaster")
	}
	if options.ReplicaOnly {
		return nil, errors.New("tags must go to the primary; remove replica_only")
	}
	password, _ := user.Password()
	options.SentinelAddrs = append(options.SentinelAddrs, withPort(others, "26379")...)
	options.Username = cmp.Or(user.Username(), options.Username)
	options.Password = cmp.Or(password, options.Password, secrets.password)
	options.SentinelPassword = secrets.sentinelPassword
	return redis.NewFailoverClient(options), nil
}

// cutOtherHosts takes all hosts but the first out of a URL, since net/url
// allows only one.
func cutOtherHosts(raw string) (single string, others []string) {
	scheme, rest, _ := strings.Cut(raw, "://")
	start := strings.LastIndex(rest, "@") + 1
	end := start + strings.IndexAny(rest[start:]+"/", "/?#")
	first, list, several := strings.Cut(rest[start:end], ",")
	if !several {
		return raw, nil
	}
	return scheme + "://" + rest[:start] + first + rest[end:], strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' })
}

func withPort(hosts []string, port string) []string {
	for i, host := range hosts {
		if _, _, err := net.SplitHostPort(host); err != nil {
			hosts[i] = net.JoinHostPort(strings.Trim(host, "[]"), port)
		}
	}
	return hosts
}
