package mysqlcdc

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/leasecache/leasecache/relay"
)

// These settings need a restart, another version or MySQL itself.
func TestWrongVariablesNameTheirFix(t *testing.T) {
	for want, wrong := range map[string][2]string{
		"MariaDB 10.5 or later":                   {"binlog_row_metadata", ""},
		"Add log_bin":                             {"log_bin", "OFF"},
		"Add log_slave_updates":                   {"log_slave_updates", "OFF"},
		"SET GLOBAL binlog_order_commits = 'ON';": {"binlog_order_commits", "OFF"},
	} {
		vars := map[string]string{"log_bin": "ON", "binlog_row_metadata": "FULL"}
		assert.NoError(t, checkVariables(vars, true))
		vars[wrong[0]] = wrong[1]
		err := checkVariables(vars, true)
		assert.ErrorIs(t, err, relay.ErrSetup)
		assert.ErrorContains(t, err, want)
	}
}
