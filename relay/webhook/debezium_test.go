package webhook_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/leasecache/leasecache/relay/internal/relaytest"
	"github.com/leasecache/leasecache/relay/webhook"
)

func event(op, before, after string) string {
	return fmt.Sprintf(`{"op": %q, "before": %s, "after": %s, "ts_ms": 1,
		"source": {"connector": "postgresql", "db": "shop", "schema": "public", "table": "users"}}`, op, before, after)
}

// described is an insert of value into column id, which has the given schema.
func described(schema, value string) string {
	return fmt.Sprintf(`{"schema": {"type": "struct", "fields": [{"field": "after", "type": "struct", "fields": [{"field": "id", %s}]}]},
		"payload": %s}`, schema, event("c", "null", `{"id": `+value+`}`))
}

func withMappings(t *testing.T, mappings ...string) *fixture {
	return newFixture(t, webhook.Config{Mappings: relaytest.Map(mappings...).Mappings})
}

func TestEventsAreTagged(t *testing.T) {
	const decimal = `"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "%d"}`
	mysql := `{"op": "c", "after": {"id": 1}, "source": {"connector": "mysql", "db": "%s", "table": "users"}}`
	for body, want := range map[string][]string{
		event("c", "null", `{"id": 18446744073709551615}`):                        {"u:18446744073709551615"},
		event("r", "null", `{"id": "Zo\u00eb"}`):                                  {"u:Zoë"},
		event("u", `{"id": 1}`, `{"id": 2}`):                                      {"u:1", "u:2"},
		event("u", `{"id": null}`, `{"id": false}`):                               {"u:false"},
		event("u", `{"id": "long"}`, `{"id": "__debezium_unavailable_value"}`):    {"u:long"},
		"[" + event("d", `{"id": 1}`, "null") + ", null]":                         {"u:1"},
		described(`"type": "int32", "name": "io.debezium.time.Date"`, "19782"):    {"u:2024-02-29"},
		described(fmt.Sprintf(decimal, 2), `"/2o="`):                              {"u:-1.50"},
		described(fmt.Sprintf(decimal, 0), `"AP//////////"`):                      {"u:18446744073709551615"},
		fmt.Sprintf(mysql, "public"):                                              {"u:1"},
		fmt.Sprintf(mysql, "other"):                                               nil,
		``:                                                                        nil,
		`{"schema": null, "payload": null}`:                                       nil,
		`{"ts_ms": 1}`:                                                            nil,
		`{"status": "BEGIN", "id": "5", "data_collections": null}`:                nil,
		`{"source": {"db": "shop"}, "ddl": "CREATE TABLE t", "tableChanges": []}`: nil,
	} {
		f := withMappings(t, "public.users=u:{id}")
		assert.Equal(t, http.StatusOK, f.post(body).Code, body)
		assert.Equal(t, want, f.Take(), body)
	}
}

func TestBinaryColumnsAreDecoded(t *testing.T) {
	const value = `"Ej5FZ+ibEtOkVkJmFBdAAA=="`
	for _, body := range []string{described(`"type": "bytes"`, value), event("c", "null", `{"id": `+value+`}`)} {
		f := withMappings(t, "users={id:uuid}")
		assert.Equal(t, http.StatusOK, f.post(body).Code)
		assert.Equal(t, []string{"123e4567-e89b-12d3-a456-426614174000"}, f.Take())
	}
}

func TestGapTagsTheTableGroupOrIsRefused(t *testing.T) {
	for body, cause := range map[string]string{
		event("t", "null", "null"):         "truncated",
		event("u", "null", `{"id": 1}`):    "REPLICA IDENTITY FULL",
		event("d", "null", "null"):         "no usable value",
		event("c", "null", `{"uid": 1}`):   "no usable value",
		event("c", "null", `{"id": 1.0}`):  "no single printed form",
		event("x", "null", "null"):         "unknown operation",
		described(`"type": "bytes"`, `""`): "{id:hex}",
		described(`"type": "int64", "name": "io.debezium.time.MicroTimestamp"`, "1"): "no single printed form",
	} {
		w := withMappings(t, "users=u:{id}").post(body)
		assert.Equal(t, http.StatusUnprocessableEntity, w.Code, body)
		assert.Contains(t, w.Body.String(), cause)

		f := withMappings(t, "users=u:{id}", "public.users=all", "users=table group users")
		assert.Equal(t, http.StatusOK, f.post(body).Code, body)
		assert.Equal(t, 1, f.Count("group users"), body)
	}
}

func TestPrimaryKeyedTableNeedsNoOldRow(t *testing.T) {
	f := newFixture(t, webhook.Config{Mappings: relaytest.Map("users=u:{id}").Mappings, PrimaryKeyed: []string{"users"}})
	assert.Equal(t, http.StatusOK, f.post(event("u", "null", `{"id": 1}`)).Code)
	assert.Equal(t, []string{"u:1"}, f.Take())
}

func TestBlankInADeletedRowIsNotTrusted(t *testing.T) {
	f := withMappings(t, "users=team:{team}", "users=table group users")
	assert.Equal(t, http.StatusOK, f.post(event("d", `{"id": 1, "team": 0}`, "null")).Code)
	assert.Equal(t, 1, f.Count("group users"))
}

func TestFlattenedEventIsRefused(t *testing.T) {
	w := withMappings(t, "users=u:{id}").post(`{"id": 1, "__op": "u", "__table": "users"}`)
	assert.Equal(t, http.StatusBadRequest, w.Code)
	assert.Contains(t, w.Body.String(), "envelope")
}
