// Package deliver makes tag calls, and tells a failure that a retry can cure
// from one that it cannot.
package deliver

import (
	"context"
	"errors"
	"slices"

	"github.com/leasecache/leasecache"
	"github.com/leasecache/leasecache/relay"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

// CallSize is the most names in one tag call: enough to keep Redis busy, and
// few enough to finish well within the client's timeout.
const CallSize = 4096

// Send tags everything in tags. If failed is nil, all that can be tagged has
// been, and refused reports names that cannot be entries.
func Send(ctx context.Context, tagger relay.Tagger, tags mapping.Tags) (refused, failed error) {
	send := func(names []string, tag func(context.Context, ...string) error) error {
		for chunk := range slices.Chunk(names, CallSize) {
			switch err := tag(ctx, chunk...); {
			case isRefusal(err):
				refused = err
			case err != nil:
				return err
			}
		}
		return nil
	}
	if failed = send(tags.Keys, tagger.TagAsDeletedContext); failed == nil {
		failed = send(tags.Groups, tagger.TagGroups)
	}
	return refused, failed
}

func isRefusal(err error) bool {
	return !errors.Is(err, leasecache.ErrTagFailed) &&
		(errors.Is(err, leasecache.ErrInvalidKey) || errors.Is(err, leasecache.ErrWrongType))
}
