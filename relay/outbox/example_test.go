package outbox_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"time"

	"github.com/leasecache/leasecache/relay/outbox"
)

// printer stands in for a *leasecache.Client, and shows what it is told to tag.
type printer struct{}

func (printer) TagAsDeletedContext(_ context.Context, keys ...string) error {
	fmt.Println("tag keys", keys)
	return nil
}

func (printer) TagGroups(_ context.Context, groups ...string) error {
	fmt.Println("tag groups", groups)
	return nil
}

func openShop(ctx context.Context) (*sql.DB, *outbox.Outbox) {
	db, err := sql.Open("sqlite", ":memory:")
	check(err)
	db.SetMaxOpenConns(1) // each connection to ":memory:" is its own database
	_, err = db.ExecContext(ctx, "CREATE TABLE products (id INTEGER PRIMARY KEY, name TEXT)")
	check(err)

	box, err := outbox.New(db, outbox.SQLite, printer{}, outbox.Config{})
	check(err)
	check(box.CreateTable(ctx))
	return db, box
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleOutbox_Write() {
	ctx := context.Background()
	db, box := openShop(ctx)
	defer db.Close()

	check(box.Write(ctx, func(tx *sql.Tx, tags *outbox.Tags) error {
		var id int
		err := tx.QueryRowContext(ctx, "INSERT INTO products (name) VALUES (?) RETURNING id", "kettle").Scan(&id)
		tags.AddKeys(fmt.Sprint("product:", id))
		tags.AddGroups("product-lists")
		return err
	}))
	// Output:
	// tag keys [product:1]
	// tag groups [product-lists]
}

func ExampleOutbox_Record() {
	ctx := context.Background()
	db, box := openShop(ctx)
	defer db.Close()

	tx, err := db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelSerializable})
	check(err)
	_, err = tx.ExecContext(ctx, "DELETE FROM products WHERE id = 7")
	check(err)
	receipt, err := box.Record(ctx, tx, outbox.Tags{Keys: []string{"product:7"}})
	check(err)
	check(tx.Commit())
	check(box.Deliver(ctx, receipt))
	// Output: tag keys [product:7]
}

func ExampleOutbox_Run() {
	ctx, stop := context.WithCancel(context.Background())
	db, box := openShop(ctx)
	defer db.Close()

	// What a writer leaves behind if it dies after its commit.
	_, err := db.ExecContext(ctx, "INSERT INTO leasecache_outbox (name) VALUES ('product:7')")
	check(err)

	done := make(chan error)
	go func() { done <- box.Run(ctx) }()
	for box.Stats().Tags == 0 {
		time.Sleep(time.Millisecond)
	}
	stop()
	check(<-done)
	// Output: tag keys [product:7]
}
