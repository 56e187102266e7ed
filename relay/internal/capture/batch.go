package capture

import (
	"time"

	"github.com/leasecache/leasecache/relay/internal/deliver"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

const (
	// maxBatchBytes bounds a batch of very long keys.
	maxBatchBytes = 4 << 20
	// NameOverhead is the memory that holding a name costs beyond its bytes.
	NameOverhead = 24
	// batchOverhead is the memory of a batch with no names.
	batchOverhead = 256
)

// batch is what was read while the previous batch was being sent.
type batch[T comparable, P any] struct {
	tags  mapping.Tags
	bytes int
	// seen holds the names in tags until the batch is sent.
	seen map[name]struct{}

	txns   []T       // the transactions that tags came from
	oldest time.Time // when the first of them committed

	position *P // reached once this batch and all before it have landed
	ticket   Ticket
	due      time.Time // of the repeat
}

type name struct {
	text  string
	group bool
}

func (b *batch[T, P]) full() bool {
	return b.tags.Len() >= deliver.BatchSize || len(b.txns) >= deliver.BatchSize || b.bytes >= maxBatchBytes
}

// add drops names that the batch already has. That is safe because a batch is
// not sent until every one of its transactions is visible.
func (b *batch[T, P]) add(tags *mapping.Tags) {
	if b.seen == nil {
		b.seen = map[name]struct{}{}
	}
	b.tags.Keys = b.appendNew(b.tags.Keys, tags.Keys, false)
	b.tags.Groups = b.appendNew(b.tags.Groups, tags.Groups, true)
}

func (b *batch[T, P]) appendNew(to, names []string, group bool) []string {
	for _, text := range names {
		before := len(b.seen)
		if b.seen[name{text, group}] = struct{}{}; len(b.seen) > before {
			to = append(to, text)
			b.bytes += len(text) + NameOverhead
		}
	}
	return to
}
