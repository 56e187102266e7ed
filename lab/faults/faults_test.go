package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	redis.SetLogger(quiet{})
	serveIfWorker()
	// Toxiproxy abandons a link's goroutines if it had data when its peer left.
	goleak.VerifyTestMain(m,
		goleak.IgnoreAnyFunction("github.com/Shopify/toxiproxy/v2/toxics.(*ToxicStub).Run"),
		goleak.IgnoreAnyFunction("github.com/Shopify/toxiproxy/v2.(*ToxicLink).read"))
}

func TestShortRunKeepsEveryGuarantee(t *testing.T) {
	t.Parallel()
	chosen, err := choose(`^(control/strong|tag/kill|update/cut|group/signals|local/flush|tag/race)$`)
	require.NoError(t, err)
	require.Len(t, chosen, 6)
	var table bytes.Buffer
	err = runAll(t.Context(), chosen, settings{seed: 1, quota: 2000, parallel: 2, views: os.TempDir()}, &table, t.Output())
	require.NoError(t, err, table.String())
	require.Contains(t, table.String(), "(expected)")
}

func TestRunFailsOnAViolationAndOnACleanControl(t *testing.T) {
	t.Parallel()
	pauses := trouble{label: "none"}
	chosen := []scenario{
		{"control/clean", workload{Write: byTag}, pauses, neverStale},
		{"strict", workload{Write: byTag, Eventual: true}, pauses, linearizable},
	}
	views := t.TempDir()
	var table bytes.Buffer
	err := runAll(t.Context(), chosen, settings{seed: 1, quota: 2000, parallel: 2, views: views}, &table, t.Output())
	require.ErrorContains(t, err, "2 of 2 scenarios failed")
	require.Regexp(t, `clean .* 0 \(FAILED\)`, table.String())
	require.FileExists(t, filepath.Join(views, "faults-strict-1.html"))
}

func TestKeyWithoutAnExpiryIsFound(t *testing.T) {
	d, err := deploy(standalone, false)
	require.NoError(t, err)
	defer d.stop()
	require.NoError(t, d.first().Set(t.Context(), "mortal", "", entryTTL).Err())
	require.NoError(t, d.first().Set(t.Context(), "immortal", "", 0).Err())
	keys, err := (&run{redis: d}).watchExpiry(t.Context())()
	require.NoError(t, err)
	require.Equal(t, []string{"immortal"}, keys)
}

func TestUnknownScenarioIsRefused(t *testing.T) {
	_, err := choose("no-such-scenario")
	require.ErrorContains(t, err, "tag/kill")
}
