package leaseotel_test

import (
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
	leaseotel "github.com/leasecache/leasecache/otel"
)

func Example() {
	rdb := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
	defer rdb.Close()

	telemetry, err := leaseotel.New(leaseotel.Config{}) // the global providers
	if err != nil {
		log.Fatal(err)
	}
	defer telemetry.Close()

	cache, err := leasecache.New(rdb,
		leasecache.WithFamily("user:"), // keys under this prefix get their own series
		leasecache.WithObserver(telemetry.Observer()),
	)
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()
	telemetry.Watch(cache)
}
