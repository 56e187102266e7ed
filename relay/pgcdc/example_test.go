package pgcdc_test

import (
	"context"
	"log"
	"os"

	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay"
	"github.com/leasecache/leasecache/relay/pgcdc"
)

// Every instance of a service can run the relay: one works and the rest stand by.
func Example() {
	cache, err := leasecache.New(redis.NewClient(&redis.Options{Addr: os.Getenv("REDIS_ADDR")}))
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	r, err := pgcdc.New(os.Getenv("DATABASE_URL"), cache, relay.Config{Mappings: []relay.Mapping{
		{Table: "users", Key: "user:{id}", TableGroup: "users"},
		{Table: "shop.orders", Key: "orders:{user_id}"},
	}})
	if err == nil {
		err = r.Run(context.Background())
	}
	log.Print(err)
}
