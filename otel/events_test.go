package leaseotel

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestCallersThatBothMissAFamilyShareIt(t *testing.T) {
	telemetry, err := New(Config{})
	require.NoError(t, err)
	first, second := telemetry.addFamily("user:"), telemetry.addFamily("user:")
	assert.Same(t, first, second)
	assert.NoError(t, telemetry.Close())
}
