package pgcdc

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestSnapshotComparesAcrossWraparound(t *testing.T) {
	const epoch = 1 << 32
	snap := snapshot{next: epoch + 10, running: []int64{epoch - 2, epoch + 5}}
	for txn, hidden := range map[xid]bool{epoch - 3: false, epoch - 2: true, 4: false, 5: true, 9: false, 10: true, 11: true} {
		assert.Equal(t, hidden, snap.hides(txn), "transaction %d", txn)
	}
}
