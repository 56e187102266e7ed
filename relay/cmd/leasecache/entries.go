package main

import (
	"context"
	"errors"
	"flag"
	"fmt"

	"github.com/leasecache/leasecache/relay/internal/deliver"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

// use calls do with a cache that answers.
func (f *cacheFlags) use(ctx context.Context, p *process, do func(*cache) error) error {
	c, err := f.open(ctx, p)
	if err != nil {
		return err
	}
	defer c.close()
	if c.unreachable != nil {
		return c.unreachable
	}
	return do(c)
}

func defineInspect(flags *flag.FlagSet, p *process) action {
	where := defineCache(flags, false)
	return func(ctx context.Context, keys []string) error {
		if len(keys) == 0 {
			return usagef("give a key to inspect")
		}
		return where.use(ctx, p, func(c *cache) error {
			var failures []error
			for _, key := range keys {
				if info, err := c.Inspect(ctx, key); err != nil {
					failures = append(failures, err)
				} else {
					fmt.Fprintf(p.stdout, "%q: %s\n", key, info)
				}
			}
			return errors.Join(failures...)
		})
	}
}

func defineTag(flags *flag.FlagSet, p *process) action {
	where := defineCache(flags, true)
	var tags mapping.Tags
	flags.Func("group", "tag every entry in `GROUP`; may be repeated", func(group string) error {
		tags.Groups = append(tags.Groups, group)
		return nil
	})
	return func(ctx context.Context, keys []string) error {
		if tags.Keys = keys; tags.Len() == 0 {
			return usagef("give a key or a -group to tag")
		}
		return where.use(ctx, p, func(c *cache) error {
			if err := errors.Join(deliver.Send(ctx, c, tags)); err != nil {
				return err
			}
			fmt.Fprintf(p.stdout, "tagged %s and %s\n", count(len(tags.Keys), "key"), count(len(tags.Groups), "group"))
			return nil
		})
	}
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
