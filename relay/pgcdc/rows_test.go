package pgcdc_test

import (
	"crypto/rand"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/relay/internal/relaytest"
)

func TestKeysRenderAsAnApplicationPrintsThem(t *testing.T) {
	h := open(t)
	h.Exec(`CREATE TYPE mood AS ENUM ('glad')`, `CREATE DOMAIN flag AS boolean`, `CREATE SCHEMA "My.Shop"`,
		`CREATE TABLE "My.Shop"."Ty'pes" (big bigint, "Txt" text, id uuid, day date, ok flag, price numeric(6,2), m mood, raw bytea)`,
		`ALTER TABLE "My.Shop"."Ty'pes" REPLICA IDENTITY FULL`,
		`ALTER ROLE ALL SET datestyle = 'German'`, `ALTER ROLE ALL SET bytea_output = 'escape'`)
	defer h.Exec(`ALTER ROLE ALL RESET ALL`, `DROP SCHEMA "My.Shop" CASCADE`)
	h.Start(relaytest.Map(`"My.Shop"."Ty'pes"={big}|{Txt}|{id}|{day}|{ok}|{price}|{m}|{raw:hex}`))
	h.Expect(`INSERT INTO "My.Shop"."Ty'pes" VALUES (-9223372036854775808, 'Zoë {x} 世', 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11',
		'2024-02-29', true, 1.5, 'glad', '\x00ff')`,
		"-9223372036854775808|Zoë {x} 世|a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11|2024-02-29|true|1.50|glad|00ff")
}

func TestTextOfALegacyEncodingRendersAsUTF8(t *testing.T) {
	h := open(t)
	h.Exec("CREATE DATABASE " + h.Name + " ENCODING LATIN1 LOCALE 'C' TEMPLATE template0")
	h.URL = editURL(t, h.URL, func(u *url.URL) { u.Path = "/" + h.Name })
	h.DB = connect(t, h.URL)
	h.Exec("CREATE TABLE names (name text PRIMARY KEY)")
	run := h.Start(relaytest.Map("names={name}"))
	h.Expect("INSERT INTO names VALUES ('Zo' || chr(235))", "Zoë")
	run.Stop()
	_, err := h.Drop(t.Context(), h.URL, h.Name)
	require.NoError(t, err)
}

func TestNullKeyColumnGivesNoKey(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE orders (id int PRIMARY KEY, user_id int)", "ALTER TABLE orders REPLICA IDENTITY FULL")
	h.Start(relaytest.Map("orders=order:{id}", "public.orders=orders:{user_id}"))
	h.Expect("INSERT INTO orders VALUES (1, NULL)", "order:1")
	h.Expect("UPDATE orders SET user_id = 7", "order:1", "orders:7")
	h.Expect("UPDATE orders SET user_id = 8", "order:1", "orders:7", "orders:8")
	h.Expect("UPDATE orders SET user_id = NULL", "order:1", "orders:8")
}

func TestUnchangedToastedKeyColumnIsTagged(t *testing.T) {
	var slug string
	for len(slug) < 2200 { // out of line, and still fit for an index
		slug += rand.Text()
	}
	for _, identity := range []string{"DEFAULT", "FULL"} {
		t.Run(identity, func(t *testing.T) {
			h := open(t)
			h.Exec("CREATE TABLE pages (slug text, rev int, hits int, PRIMARY KEY (slug, rev))",
				"ALTER TABLE pages ALTER slug SET STORAGE EXTERNAL, REPLICA IDENTITY "+identity,
				"INSERT INTO pages VALUES ('"+slug+"', 1, 0)")
			require.NotEqual(t, "0", h.Query("SELECT pg_relation_size(reltoastrelid) FROM pg_class WHERE relname = 'pages'"))
			h.Start(relaytest.Map("pages={slug}:{rev}"))
			h.Expect("UPDATE pages SET hits = 1", slug+":1")
			h.Expect("UPDATE pages SET rev = 2", slug+":1", slug+":2")
		})
	}
}

func TestIdentityIndexServesForItsKeyColumns(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE orders (id int NOT NULL, user_id int NOT NULL, note text)",
		"CREATE UNIQUE INDEX pair ON orders (id, user_id) INCLUDE (note)", "ALTER TABLE orders REPLICA IDENTITY USING INDEX pair",
		"INSERT INTO orders VALUES (1, 7, 'a')")
	h.Refuses(relaytest.Map("orders={note}"), "outside the replica identity")
	h.Start(relaytest.Map("orders=orders:{user_id}"))
	h.Expect("UPDATE orders SET note = 'b'", "orders:7")
	h.Expect("UPDATE orders SET user_id = 8", "orders:7", "orders:8")
}

func TestWeakenedIdentityIsAGap(t *testing.T) {
	for _, change := range []string{"UPDATE orders SET user_id = 8", "DELETE FROM orders"} {
		t.Run(change, func(t *testing.T) {
			h := open(t)
			h.Exec("CREATE TABLE orders (id int PRIMARY KEY, user_id int)", "ALTER TABLE orders REPLICA IDENTITY FULL")
			run := h.Start(relaytest.Map("orders=orders:{user_id}"))
			h.Exec("ALTER TABLE orders REPLICA IDENTITY DEFAULT")
			h.Expect("INSERT INTO orders VALUES (1, 7)", "orders:7")
			h.Exec(change)
			run.Gap("REPLICA IDENTITY FULL")
		})
	}
}

func TestCascadedRowsAreTagged(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE users (id int PRIMARY KEY)", "CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users ON DELETE CASCADE)",
		"INSERT INTO users VALUES (1)", "INSERT INTO orders VALUES (5, 1)")
	h.Start(relaytest.Map("orders=order:{id}"))
	h.Expect("DELETE FROM users", "order:5")
}
