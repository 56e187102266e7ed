package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay/outbox"
)

// refusal is why a well-formed transfer cannot be made, in words for its sender.
type refusal string

func (r refusal) Error() string { return string(r) }

// store is the shop's database. An absent row is leasecache.ErrNotFound, which
// the cache remembers too. A write tags the given keys once it has committed.
type store interface {
	product(ctx context.Context, id int64) (product, error)
	account(ctx context.Context, id int64) (account, error)
	updateProduct(ctx context.Context, id int64, p product, keys ...string) error
	transfer(ctx context.Context, t transfer, keys ...string) error
}

// sqlStore speaks SQL that PostgreSQL and SQLite both take.
type sqlStore struct {
	db  *sql.DB
	box *outbox.Outbox
}

const schema = `
CREATE TABLE products (id bigint PRIMARY KEY, name text NOT NULL, price bigint NOT NULL);
CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0));
INSERT INTO products VALUES (1, 'kettle', 2500), (2, 'teapot', 1800), (3, 'mug', 600);
INSERT INTO accounts VALUES (1, 10000), (2, 5000)`

func (s sqlStore) create(ctx context.Context) error {
	if _, err := s.db.ExecContext(ctx, schema); err != nil {
		return fmt.Errorf("create the tables: %w", err)
	}
	return s.box.CreateTable(ctx)
}

func (s sqlStore) product(ctx context.Context, id int64) (p product, err error) {
	err = s.db.QueryRowContext(ctx, `SELECT name, price FROM products WHERE id = $1`, id).Scan(&p.Name, &p.Price)
	return p, notFound(err)
}

func (s sqlStore) account(ctx context.Context, id int64) (a account, err error) {
	err = s.db.QueryRowContext(ctx, `SELECT balance FROM accounts WHERE id = $1`, id).Scan(&a.Balance)
	return a, notFound(err)
}

func (s sqlStore) updateProduct(ctx context.Context, id int64, p product, keys ...string) error {
	return s.box.Write(ctx, func(tx *sql.Tx, tags *outbox.Tags) error {
		tags.AddKeys(keys...)
		return notFound(tx.QueryRowContext(ctx,
			`UPDATE products SET name = $1, price = $2 WHERE id = $3 RETURNING id`, p.Name, p.Price, id).Scan(&id))
	})
}

func (s sqlStore) transfer(ctx context.Context, t transfer, keys ...string) error {
	return s.box.Write(ctx, func(tx *sql.Tx, tags *outbox.Tags) error {
		tags.AddKeys(keys...)
		// Rows are locked in the order of their ids, so opposite transfers
		// cannot deadlock; by an idle UPDATE, as SQLite has no FOR UPDATE.
		// The balance that decides is the locked row's, never the cache's.
		for _, id := range []int64{min(t.From, t.To), max(t.From, t.To)} {
			var balance int64
			err := tx.QueryRowContext(ctx,
				`UPDATE accounts SET balance = balance WHERE id = $1 RETURNING balance`, id).Scan(&balance)
			switch {
			case errors.Is(err, sql.ErrNoRows):
				return refusal(fmt.Sprint("no such account: ", id))
			case err != nil:
				return err
			case id == t.From && balance < t.Amount:
				return refusal("the balance is too low")
			}
		}
		const add = `UPDATE accounts SET balance = balance + $1 WHERE id = $2`
		if _, err := tx.ExecContext(ctx, add, -t.Amount, t.From); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, add, t.Amount, t.To)
		return err
	})
}

func notFound(err error) error {
	if errors.Is(err, sql.ErrNoRows) {
		return leasecache.ErrNotFound
	}
	return err
}
