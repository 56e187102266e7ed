package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// The figures of so small a run mean nothing; each drain still checks that it
// left no entry stale.
func TestEveryRouteIsMeasured(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, settings{samples: 3, small: 100, rounds: 1, large: 2000}))
	require.Equal(t, 4, strings.Count(out.String(), "CDC, MariaDB"), "one line of progress, and one in each table:\n%s", &out)
}
