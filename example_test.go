package leasecache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/leasecache/leasecache"
)

// exampleCache returns a cache on an embedded Redis. A service passes its own
// go-redis client to New.
func exampleCache(opts ...leasecache.Option) (cache *leasecache.Client, stop func()) {
	server, err := miniredis.Run()
	if err != nil {
		log.Fatal(err)
	}
	rdb := redis.NewClient(&redis.Options{Addr: server.Addr()})
	if cache, err = leasecache.New(rdb, opts...); err != nil {
		log.Fatal(err)
	}
	return cache, func() {
		cache.Close()
		rdb.Close()
		server.Close()
	}
}

func Example() {
	cache, stop := exampleCache(leasecache.WithFamily("balance:", leasecache.WithStrongConsistency(true)))
	defer stop()

	balance := "100" // the database
	load := func() (string, error) {
		fmt.Println("query")
		return balance, nil
	}
	fmt.Println(cache.Fetch("balance:7", time.Hour, load))
	fmt.Println(cache.Fetch("balance:7", time.Hour, load))

	balance = "70" // commit, then tag
	if err := cache.TagAsDeleted("balance:7"); err != nil {
		log.Fatal(err)
	}
	fmt.Println(cache.Fetch("balance:7", time.Hour, load))
	// Output:
	// query
	// 100 <nil>
	// 100 <nil>
	// query
	// 70 <nil>
}

func ExampleClient_FetchContext() {
	cache, stop := exampleCache()
	defer stop()

	for range 2 {
		_, err := cache.FetchContext(context.Background(), "user:404", time.Hour, func(context.Context) (string, error) {
			fmt.Println("query")
			return "", leasecache.ErrNotFound
		})
		fmt.Println(errors.Is(err, leasecache.ErrNotFound))
	}
	// Output:
	// query
	// true
	// true
}

func ExampleClient_FetchBatch() {
	cache, stop := exampleCache()
	defer stop()

	load := func(_ context.Context, keys []string) (map[string]string, error) {
		fmt.Println("query", keys)
		return map[string]string{"user:1": "one", "user:2": "two"}, nil
	}
	fmt.Println(cache.FetchBatch(context.Background(), []string{"user:1"}, time.Hour, load))
	fmt.Println(cache.FetchBatch(context.Background(), []string{"user:1", "user:2", "user:3"}, time.Hour, load))
	// Output:
	// query [user:1]
	// map[user:1:one] <nil>
	// query [user:2 user:3]
	// map[user:1:one user:2:two] <nil>
}

func ExampleClient_Update() {
	cache, stop := exampleCache(leasecache.WithStrongConsistency(true))
	defer stop()

	err := cache.Update(context.Background(), []string{"balance:1", "balance:2"}, func(context.Context) error {
		fmt.Println("transfer committed")
		return nil
	})
	switch {
	case errors.Is(err, leasecache.ErrWriteNotRun):
		fmt.Println("nothing happened; try again")
	case errors.Is(err, leasecache.ErrTagFailed):
		fmt.Println("the write ran; do not repeat it")
	default:
		fmt.Println("error:", err)
	}
	// Output:
	// transfer committed
	// error: <nil>
}

func ExampleStrong() {
	cache, stop := exampleCache()
	defer stop()

	name := "old"
	load := func() (string, error) { return name, nil }
	fmt.Println(cache.Fetch("profile:7", time.Hour, load))

	name = "new"
	if err := cache.TagAsDeleted("profile:7"); err != nil {
		log.Fatal(err)
	}
	fmt.Println(cache.Fetch("profile:7", time.Hour, load, leasecache.Strong()))
	// Output:
	// old <nil>
	// new <nil>
}

func ExampleTyped() {
	cache, stop := exampleCache()
	defer stop()

	type Product struct {
		Name  string
		Cents int
	}
	products := leasecache.NewTyped[Product](cache)
	fmt.Println(products.Fetch(context.Background(), "product:1", time.Hour, func(context.Context) (Product, error) {
		return Product{"kettle", 2500}, nil
	}))
	// Output: {kettle 2500} <nil>
}

func ExampleClient_TagGroups() {
	cache, stop := exampleCache(leasecache.WithStrongConsistency(true))
	defer stop()

	plan := "free"
	load := func() (string, error) { return plan, nil }
	fmt.Println(cache.Fetch("limits:7:api", time.Hour, load, leasecache.InGroups("tenant:7")))

	plan = "paid"
	if err := cache.TagGroups(context.Background(), "tenant:7"); err != nil {
		log.Fatal(err)
	}
	fmt.Println(cache.Fetch("limits:7:api", time.Hour, load, leasecache.InGroups("tenant:7")))
	// Output:
	// free <nil>
	// paid <nil>
}

func ExampleClient_SetVersioned() {
	cache, stop := exampleCache()
	defer stop()

	ctx := context.Background()
	fmt.Println(cache.SetVersioned(ctx, "doc:1", "tenth", 10, time.Hour))
	fmt.Println(cache.SetVersioned(ctx, "doc:1", "ninth", 9, time.Hour)) // a slower writer
	// Output:
	// true <nil>
	// false <nil>
}
