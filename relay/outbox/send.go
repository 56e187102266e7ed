package outbox

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay/internal/deliver"
)

const (
	// maxFailedCalls bounds the search for the rows that fail in a batch. It is
	// enough to single out two, and small enough to be cheap in an outage.
	maxFailedCalls = 24

	maxReasonBytes = 500
)

// An outcome says what became of a batch. Rows in neither list are still owed.
type outcome struct {
	landed []row
	bad    []refusal
	err    error // why some rows are still owed

	failedCalls int
}

type refusal struct {
	id     int64
	reason string
}

func (r row) validate() error {
	if r.kind != kindKey && r.kind != kindGroup {
		return fmt.Errorf("kind %.20q is neither %q nor %q", r.kind, kindKey, kindGroup)
	}
	return leasecache.CheckKey(r.name)
}

// send tags a batch.
func (o *Outbox) send(ctx context.Context, rows []row) outcome {
	var out outcome
	valid := make([]row, 0, len(rows))
	for _, r := range rows {
		if err := r.validate(); err != nil {
			out.refuse(r, err)
		} else {
			valid = append(valid, r)
		}
	}
	o.bisect(ctx, valid, &out)
	return out
}

// bisect tags rows. A failed call does not say which rows failed, so it halves
// them until each part either lands or is a single row.
func (o *Outbox) bisect(ctx context.Context, rows []row, out *outcome) {
	if len(rows) == 0 || out.failedCalls >= maxFailedCalls {
		return
	}
	var tags Tags
	for _, r := range rows {
		if r.kind == kindGroup {
			tags.AddGroups(r.name)
		} else {
			tags.AddKeys(r.name)
		}
	}
	err := o.tag(ctx, Tags{distinct(tags.Keys), distinct(tags.Groups)})
	switch {
	case err == nil:
		out.landed = append(out.landed, rows...)
		return
	case !deliver.IsRefusal(err):
		out.err = err
		out.failedCalls++
	case len(rows) == 1:
		out.refuse(rows[0], err)
	}
	if len(rows) == 1 || ctx.Err() != nil {
		return
	}
	// A random order lets later passes reach what this one has no calls left for.
	halves := [2][]row{rows[:len(rows)/2], rows[len(rows)/2:]}
	first := rand.IntN(2)
	o.bisect(ctx, halves[first], out)
	o.bisect(ctx, halves[1-first], out)
}

// refuse keeps the reason to printable ASCII, which a text column takes in any
// encoding, whatever bytes of the key the error quotes.
func (out *outcome) refuse(r row, err error) {
	reason := strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' {
			return '?'
		}
		return c
	}, err.Error())
	out.bad = append(out.bad, refusal{r.id, reason[:min(len(reason), maxReasonBytes)]})
}
