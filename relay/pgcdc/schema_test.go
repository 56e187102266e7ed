package pgcdc_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/relay/internal/relaytest"
)

var (
	events        = relaytest.Map("events=event:{id}")
	groupedEvents = relaytest.Map("events=event:{id}", "events=table group events")
)

func openPartitioned(t *testing.T) *relaytest.Harness {
	h := open(t)
	h.Exec("CREATE TABLE events (id int PRIMARY KEY, note text) PARTITION BY RANGE (id)",
		"CREATE TABLE low PARTITION OF events FOR VALUES FROM (0) TO (10)",
		"CREATE TABLE high (note text, id int NOT NULL)", // its columns are in another order
		"ALTER TABLE events ATTACH PARTITION high FOR VALUES FROM (10) TO (20)")
	return h
}

func TestPartitionsAreTaggedAsTheirTable(t *testing.T) {
	h := openPartitioned(t)
	h.Start(groupedEvents)
	h.Expect("INSERT INTO events VALUES (1, 'a')", "event:1")
	h.Expect("UPDATE events SET id = 11", "event:1", "event:11")
	h.Expect("CREATE TABLE later PARTITION OF events FOR VALUES FROM (20) TO (30); INSERT INTO events VALUES (21, 'b')", "event:21")
	h.Exec("CREATE TABLE empty (LIKE events)", "ALTER TABLE events ATTACH PARTITION empty FOR VALUES FROM (30) TO (40)")
	h.Expect("INSERT INTO events VALUES (31, 'c')", "event:31")
	h.Expect("TRUNCATE high", "group events")
}

func TestChangesOutsideTheStreamAreGaps(t *testing.T) {
	const attach = "ALTER TABLE events ATTACH PARTITION extra FOR VALUES FROM (20) TO (30)"
	const fill = "CREATE TABLE extra (LIKE events); INSERT INTO extra VALUES (21)"
	for name, statements := range map[string][]string{
		"dropped partition":                      {"DROP TABLE low"},
		"attached with rows":                     {fill, attach},
		"filled and attached in one transaction": {fill + "; " + attach},
		"detached and attached again": {"ALTER TABLE events DETACH PARTITION low", "DELETE FROM low",
			"ALTER TABLE events ATTACH PARTITION low FOR VALUES FROM (0) TO (10)"},
		"partition that came and went": {"CREATE TABLE brief PARTITION OF events FOR VALUES FROM (20) TO (30)",
			"INSERT INTO events VALUES (21)", "DROP TABLE brief"},
		"left the publication and came back": {"ALTER PUBLICATION $p DROP TABLE events", "ALTER PUBLICATION $p ADD TABLE events"},
		"publication narrowed":               {"ALTER PUBLICATION $p SET (publish = 'insert')"},
		"publication dropped":                {"DROP PUBLICATION $p"},
	} {
		t.Run(name, func(t *testing.T) {
			h := openPartitioned(t)
			h.Start(events).Stop()
			for _, statement := range statements {
				h.Exec(strings.ReplaceAll(statement, "$p", h.Name))
			}
			require.Equal(t, []string{"public.events"}, h.Launch(events).Gap("").Tables)
			h.Start(groupedEvents)
			require.Equal(t, []string{"group events"}, h.Drain())
			h.Expect("INSERT INTO events VALUES (11)", "event:11")
			h.Expect("DELETE FROM events WHERE id = 11", "event:11")
		})
	}
}

func TestRecreatedTableIsNoticedWhileRunning(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE events (id int PRIMARY KEY)")
	run := h.Start(groupedEvents)
	h.Exec("DROP TABLE events; CREATE TABLE events (id int PRIMARY KEY); INSERT INTO events VALUES (1)")
	h.Await("group events")
	h.Expect("INSERT INTO events VALUES (2)", "group events", "event:2")

	run.Until("the record to owe nothing", func() bool {
		return !strings.Contains(h.Query("SELECT obj_description(oid, 'pg_publication') FROM pg_publication"), "owed")
	})
	run.Stop()
	h.Start(groupedEvents)
	require.NotContains(t, h.Drain(), "group events", "an answered gap is not found again")
}

func TestInheritanceChildrenAreTaggedAsTheirParent(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE events (id int PRIMARY KEY)", "CREATE TABLE child (PRIMARY KEY (id)) INHERITS (events)")
	run := h.Start(events)
	h.Expect("INSERT INTO child VALUES (1)", "event:1")
	run.Stop()
	h.Exec("CREATE TABLE second (PRIMARY KEY (id)) INHERITS (events)")
	h.Launch(events).Gap("not yet published")
}

func TestPublicationFollowsTheMappings(t *testing.T) {
	h := openPartitioned(t)
	h.Exec("CREATE TABLE users (id int PRIMARY KEY)")
	h.Start(relaytest.Map("users=user:{id}")).Stop()
	h.Exec("INSERT INTO users VALUES (1)")
	h.Start(events)
	h.Expect("INSERT INTO events VALUES (1)", "event:1")
	require.Equal(t, "events,marker", h.Query("SELECT string_agg(prrelid::regclass::text, ',' ORDER BY prrelid) FROM pg_publication_rel"))
}

// The record is a stored format: every later release must read this text.
func TestRecordOfFormat1IsRead(t *testing.T) {
	h := open(t)
	h.Exec("CREATE TABLE events (id int PRIMARY KEY)")
	h.Start(events).Stop()
	store := func(format string) {
		h.Exec(h.Query(`SELECT format('COMMENT ON PUBLICATION ` + h.Name + ` IS %L', format(
			'{"leasecache_format":` + format + `,"revision":"r","tables":{"public.events":{"%s":"/%s"}}}', prrelid, oid))
			FROM pg_publication_rel WHERE prrelid = 'events'::regclass`))
	}
	store("1")
	h.Start(events).Stop()
	store("1")
	h.Exec("DROP TABLE events", "CREATE TABLE events (id int PRIMARY KEY)")
	h.Launch(events).Gap("dropped")
	store("2")
	h.Refuses(events, "later release")
}
