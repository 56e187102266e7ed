package mysqlcdc_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/relay/internal/relaytest"
)

func TestKeysRenderAsAnApplicationPrintsThem(t *testing.T) {
	h := open(t)
	// The leading columns shift the bitmaps of signedness and character sets.
	const before = "y year, b bit(3), f float, s set('a'), g point, j json, e enum('x') CHARACTER SET latin2, ts timestamp(3) NULL, l tinyblob"
	var mappings, inserts, want []string
	for i, c := range []struct{ typ, template, value, want string }{
		{"tinyint", "{K}", "-128", "-128"},
		{"tinyint unsigned", "{k}", "255", "255"},
		{"smallint unsigned", "{k}", "65535", "65535"},
		{"mediumint", "{k}", "-8388608", "-8388608"},
		{"mediumint unsigned", "{k}", "16777215", "16777215"},
		{"int", "{k}", "-1", "-1"},
		{"int(12) zerofill", "{k}", "4294967295", "4294967295"},
		{"bigint", "{k}", "-9223372036854775808", "-9223372036854775808"},
		{"bigint unsigned", "{k}", "18446744073709551615", "18446744073709551615"},
		{"decimal(30,2)", "{k}", "-10000000000000000000.5", "-10000000000000000000.50"},
		{"year", "{k}", "2024", "2024"},
		{"date", "{k}", "'2024-02-29'", "2024-02-29"},
		{"char(100)", "{k}", "'Zoë 😀'", "Zoë 😀"},
		{"text COLLATE utf8mb4_uca1400_ai_ci", "{k}", "'世界'", "世界"},
		{"varchar(9) CHARACTER SET latin1", "{k}", "'é€'", "é€"},
		{"varchar(9) CHARACTER SET gbk", "{k}", "'世界'", "世界"},
		{"char(9) CHARACTER SET utf16", "{k}", "'ab'", "ab"},
		{"enum('a','é') CHARACTER SET latin1", "{k}", "'é'", "é"},
		{"uuid", "{k}", "'123e4567-e89b-12d3-a456-426614174000'", "123e4567-e89b-12d3-a456-426614174000"},
		{"binary(16)", "{k:uuid}", "x'123e4567e89b12d3a456426614170000'", "123e4567-e89b-12d3-a456-426614170000"},
		{"binary(3)", "{k:hex}", "x'ff'", "ff0000"},
		{"varbinary(9)", "{k:raw}", "x'ff00'", "\xff\x00"},
	} {
		table := fmt.Sprint("c", i)
		h.Exec("CREATE TABLE " + table + " (" + before + ", k " + c.typ + ", n int)")
		mappings = append(mappings, table+"="+table+":"+c.template)
		inserts = append(inserts, "INSERT INTO "+table+" (k) VALUES ("+c.value+")")
		want = append(want, table+":"+c.want)
	}
	h.Start(relaytest.Map(mappings...))
	h.Exec(inserts...)
	require.ElementsMatch(t, want, h.Drain())
}

func TestNullKeyColumnGivesNoKey(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE orders (id int, user_id int) ENGINE = MyISAM")
	h.Start(relaytest.Map("orders=order:{id}", h.Name+".orders=orders:{user_id}"))
	h.Expect("INSERT INTO orders VALUES (1, NULL)", "order:1")
	h.Expect("UPDATE orders SET user_id = 7", "order:1", "orders:7")
	h.Expect("UPDATE orders SET user_id = NULL", "order:1", "orders:7")
}

func TestCompressedEventsAreRead(t *testing.T) {
	h := open(t)
	setGlobal(h, "log_bin_compress", "ON")
	setGlobal(h, "log_bin_compress_min_len", "10")
	h.Exec("CREATE TABLE users (id int PRIMARY KEY, name text)")
	h.Start(relaytest.Map("users=user:{id}", "users=table group users"))
	h.Expect("INSERT INTO users VALUES (1, REPEAT('a', 1000)), (2, '')", "user:1", "user:2")
	h.Expect("UPDATE users SET id = 3 WHERE id = 1", "user:1", "user:3")
	h.Expect("DELETE FROM users WHERE id = 3", "user:3")
	h.Expect("TRUNCATE TABLE users", "group users")
}

func TestChecksumsMayChange(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE users (id int PRIMARY KEY)")
	run := h.Start(users)
	setGlobal(h, "binlog_checksum", "NONE") // which starts a new file
	h.Expect("INSERT INTO users VALUES (1)", "user:1")
	h.Exec("SET GLOBAL binlog_checksum = CRC32")
	h.Expect("INSERT INTO users VALUES (2)", "user:2")
	require.Zero(t, run.Stats().Reconnects)
}

func TestMinimalRowImageServesOnlyForThePrimaryKey(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE users (id int PRIMARY KEY, name text)", "CREATE TABLE orders (id int PRIMARY KEY, user_id int)",
		"INSERT INTO users VALUES (1, 'a')", "INSERT INTO orders VALUES (1, 7)")
	run := h.Start(relaytest.Map("users=user:{id}", "orders=orders:{user_id}"))
	h.Exec("SET binlog_row_image = MINIMAL", "UPDATE users SET name = 'b'")
	require.Equal(t, []string{"user:1"}, h.Drain())
	h.Exec("SET binlog_row_image = MINIMAL", "UPDATE orders SET user_id = 8")
	run.Gap("binlog_row_image")
}

func TestRowsWithNoColumnNamesAreAGap(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE users (id int PRIMARY KEY)")
	run := h.Start(users)
	h.Expect("INSERT INTO users VALUES (1)", "user:1")
	setGlobal(h, "binlog_row_metadata", "NO_LOG")
	h.Exec("INSERT INTO users VALUES (2)")
	run.Gap("binlog_row_metadata")
}

func TestUnusableColumnsAreRefused(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE users (id int PRIMARY KEY, sum binary(16), next int AS (id + 1) VIRTUAL)",
		"CREATE TABLE packed (a varchar(9) COMPRESSED, b text COMPRESSED, id int)")
	h.Refuses(relaytest.Map("users={sum}"), "{sum:uuid}")
	h.Refuses(relaytest.Map("users={next}"), "is virtual")
	h.Refuses(relaytest.Map("packed={id}"), "is COMPRESSED")
	h.Start(users)
	h.Expect("INSERT INTO packed VALUES ('a', 'b', 1)") // an unmapped table is no obstacle
}
