package mysqlcdc_test

import (
	"context"
	"errors"
	"log"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay"
	"github.com/leasecache/leasecache/relay/mysqlcdc"
)

var cache *leasecache.Client // from leasecache.New

func Example() {
	r, err := mysqlcdc.New("mysql://relay@db.example/shop", cache, relay.Config{
		Mappings: []relay.Mapping{{Table: "users", Key: "user:{id:uuid}"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	var gap *relay.GapError
	if err := r.Run(context.Background()); errors.As(err, &gap) {
		log.Printf("entries of %v may be stale: run again with AcceptGap %q, then discard them", gap.Tables, gap.ID)
	} else if err != nil {
		log.Print(err)
	}
}
