package mysqlcdc_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/relay/internal/relaytest"
)

func TestStatementsThatHideRowsAreGaps(t *testing.T) {
	h := open(t)
	const create = "TABLE users (id int PRIMARY KEY) PARTITION BY RANGE (id) " +
		"(PARTITION a VALUES LESS THAN (10), PARTITION b VALUES LESS THAN (20), PARTITION c VALUES LESS THAN (30))"
	h.Exec("CREATE "+create, "CREATE TABLE spare (id int PRIMARY KEY)", "CREATE VIEW everyone AS SELECT * FROM users")
	h.Start(relaytest.Map("users=user:{id}", "users=table group users"))
	h.Expect("INSERT INTO users VALUES (1), (11)", "user:1", "user:11")
	for _, harmless := range []string{
		"TRUNCATE spare", "CREATE INDEX i ON users (id)", "ALTER TABLE users DROP INDEX i, COMMENT 'DROP PARTITION'",
		"ANALYZE TABLE users", "OPTIMIZE TABLE users", "CREATE TABLE copy AS SELECT * FROM users", "FLUSH PRIVILEGES",
	} {
		h.Expect(harmless)
	}
	for _, hiding := range []string{
		"ALTER TABLE users TRUNCATE PARTITION a",
		"ALTER TABLE users DROP PARTITION c",
		"ALTER TABLE users EXCHANGE PARTITION b WITH TABLE spare",
		"SET STATEMENT binlog_format = STATEMENT FOR INSERT INTO everyone VALUES (2)",
		"/* why */ truncate `" + h.Name + "` . `users`",
		"CREATE OR REPLACE " + create,
		"RENAME TABLE users TO old, spare TO users",
		"DROP TABLE old, users",
	} {
		h.Expect(hiding, "group users")
	}
	h.Exec("CREATE " + create)
	h.Expect("INSERT INTO users VALUES (3)", "user:3")
}

func openShop(t *testing.T, orderRule, itemRule string) *relaytest.Harness {
	h := open(t)
	h.Exec("CREATE TABLE users (id int PRIMARY KEY, name text)",
		"CREATE TABLE orders (id int PRIMARY KEY, user_id int, FOREIGN KEY (user_id) REFERENCES users (id) "+orderRule+")",
		"CREATE TABLE items (id int PRIMARY KEY, order_id int, CONSTRAINT of_order FOREIGN KEY (order_id) REFERENCES orders (id) "+itemRule+")",
		"INSERT INTO users VALUES (1, 'a')", "INSERT INTO orders VALUES (1, 1)", "INSERT INTO items VALUES (1, 1)")
	return h
}

var (
	items        = relaytest.Map("items=item:{id}")
	groupedItems = relaytest.Map("items=item:{id}", "items=table group items")
)

func TestCascadingDeleteNeedsATableGroup(t *testing.T) {
	h := openShop(t, "ON DELETE CASCADE", "ON DELETE SET NULL")
	h.Refuses(items, "through a foreign key")
	h.Start(groupedItems)
	h.Expect("UPDATE users SET name = 'b'")
	h.Expect("DELETE FROM users", "group items") // two keys away
}

func TestCascadeThatCannotReachTheTableIsIgnored(t *testing.T) {
	h := openShop(t, "ON DELETE SET NULL ON UPDATE CASCADE", "ON DELETE CASCADE ON UPDATE CASCADE")
	h.Start(groupedItems)
	h.Expect("UPDATE users SET id = 2")
	h.Expect("DELETE FROM users")
}

func TestCascadingUpdateIsAGapOnlyWhenTheKeyChanges(t *testing.T) {
	h := openShop(t, "", "ON DELETE RESTRICT ON UPDATE CASCADE")
	run := h.Start(items)
	h.Expect("UPDATE orders SET user_id = NULL")
	h.Exec("UPDATE orders SET id = 2")
	run.Gap("cascaded from " + h.Name + ".orders")
}

func TestCascadeAddedWhileRunningIsNoticed(t *testing.T) {
	h := openShop(t, "", "")
	h.Start(groupedItems)
	h.Drain() // a key dropped before the relay has caught up is a gap
	h.Expect("ALTER TABLE items DROP FOREIGN KEY of_order")
	h.Expect("ALTER TABLE items ADD FOREIGN KEY (order_id) REFERENCES orders (id) ON DELETE CASCADE")
	h.Expect("DELETE FROM orders", "group items")
}

func TestCascadeDroppedWhileStoppedIsAGap(t *testing.T) {
	h := openShop(t, "", "ON DELETE CASCADE")
	h.Start(groupedItems).Stop()
	h.Exec("DELETE FROM orders", "ALTER TABLE items DROP FOREIGN KEY of_order")
	h.Start(groupedItems)
	require.Equal(t, []string{"group items"}, h.Drain())
}
