package mapping_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/relay"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

func TestChange(t *testing.T) {
	type row = []mapping.Value
	text, null, unknown := mapping.Text, mapping.Value{State: mapping.Null}, mapping.Value{}
	for name, c := range map[string]struct {
		key           string
		before, after row
		want          []string
		incomplete    bool
	}{
		"one key for an unchanged column": {key: "u:{id}", before: row{text("1")}, after: row{text("1")}, want: []string{"u:1"}},
		"hash tag":                        {key: "{{u:{ id }}}:{id}", after: row{text("1")}, want: []string{"{u:1}:1"}},
		"values are not templates":        {key: "{a}:{b}", after: row{text("{b}"), text("%s")}, want: []string{"{b}:%s"}},
		"empty text is a value":           {key: "u:{a}", after: row{text("")}, want: []string{"u:"}},
		"empty key":                       {key: "{a}", before: row{text("x")}, after: row{text("")}, want: []string{"x"}},
		"null beside unknown":             {key: "{a}{b}", after: row{unknown, null}},
		"unchanged value comes from the old row": {
			key: "{a}{b}", before: row{text("a"), text("1")}, after: row{unknown, text("2")}, want: []string{"a1", "a2"},
		},
		"unknown old value":    {key: "{a}", before: row{unknown}, after: row{text("x")}, want: []string{"x"}, incomplete: true},
		"uuid of wrong length": {key: "{a:uuid}", after: row{text("short")}, incomplete: true},
	} {
		t.Run(name, func(t *testing.T) {
			tables, err := mapping.Compile([]relay.Mapping{{Table: "t", Key: c.key}}, nil)
			require.NoError(t, err)
			var tags mapping.Tags
			require.Equal(t, !c.incomplete, tables[0].Change(&tags, c.before, c.after))
			require.Equal(t, c.want, tags.Keys)
		})
	}
}

func TestBadMappingsNameTheirFault(t *testing.T) {
	for want, m := range map[string]relay.Mapping{
		"{ is not closed":        {Table: "t", Key: "u:{id"},
		"} closes nothing":       {Table: "t", Group: "u:id}"},
		"names no column":        {Table: "t", Key: "u:{}"},
		`unknown format "b64"`:   {Table: "t", Key: "{id:b64}"},
		"no key and no group":    {Table: "t"},
		"has a table group but":  {Table: "t", TableGroup: "g"},
		"is not a template":      {Table: "t", Key: "k", TableGroup: "tenant:{id}"},
		`"a.b.c" is not a table`: {Table: "a.b.c", Key: "k"},
		`"" is not a table`:      {Key: "k"},
		"__leasecache:":          {Table: "t", Key: "__leasecache:{id}"},
	} {
		_, err := mapping.Compile([]relay.Mapping{m}, nil)
		require.ErrorIs(t, err, relay.ErrSetup, want)
		require.ErrorContains(t, err, want)
	}
}

func TestParseName(t *testing.T) {
	for text, want := range map[string]mapping.Name{
		" Users ":      {Table: "Users"},
		"shop.orders":  {Schema: "shop", Table: "orders"},
		`"a.b"."c""d"`: {Schema: "a.b", Table: `c"d`},
		"`a`.b":        {Schema: "a", Table: "b"},
	} {
		got, err := mapping.ParseName(text)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}
