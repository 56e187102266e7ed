package pipe

import (
	"context"

	"github.com/redis/go-redis/v9"
)

const maxTemplate = 6 // arguments of a call with KeyAt that need no allocation

// commands are those of one pipeline. The next pipeline uses their memory again,
// unless a hook has seen them and may have kept one.
type commands struct {
	list     []redis.Cmder
	unhooked bool // no hook is expected to see them
	plain    stock[redis.Cmd]
	texts    stock[redis.StringSliceCmd]
	args     stock[keyedArgs]
}

type keyedArgs struct {
	list [maxTemplate]any
	key  string
}

func (c *commands) add(ctx context.Context, args ...any) *redis.Cmd {
	cmd := c.plain.take()
	*cmd = *redis.NewCmd(ctx, args...)
	c.list = append(c.list, cmd)
	return cmd
}

func (c *commands) addJob(ctx context.Context, j *job) redis.Cmder {
	args := j.args
	if j.keyAt > 0 {
		own := c.args.take()
		if args, own.key = append(own.list[:0], args...), j.key; c.unhooked {
			args[j.keyAt] = &own.key // a string would be allocated, but is what a hook expects
		} else {
			args[j.keyAt] = j.key
		}
	}
	if !j.texts {
		return c.add(ctx, args...)
	}
	cmd := c.texts.take()
	*cmd = *redis.NewStringSliceCmd(ctx, args...)
	c.list = append(c.list, cmd)
	return cmd
}

func (c *commands) reset(reuse bool) {
	clear(c.list)
	c.list = c.list[:0]
	c.plain.reset(reuse)
	c.texts.reset(reuse)
	c.args.reset(reuse)
}

func resultOf(cmd redis.Cmder) (reply any, err error) {
	list, ok := cmd.(*redis.StringSliceCmd)
	if !ok {
		return cmd.(*redis.Cmd).Result()
	}
	texts, err := list.Result()
	if len(texts) != len(Texts{}) {
		return nil, err
	}
	return (*Texts)(texts), err
}

// A stock lends values until its reset.
type stock[T any] struct {
	all  []*T
	lent int
}

func (s *stock[T]) take() *T {
	if s.lent == len(s.all) {
		s.all = append(s.all, new(T))
	}
	s.lent++
	return s.all[s.lent-1]
}

func (s *stock[T]) reset(reuse bool) {
	if !reuse {
		clear(s.all)
		s.all, s.lent = s.all[:0], 0
	}
	for ; s.lent > 0; s.lent-- {
		var zero T
		*s.all[s.lent-1] = zero // it may hold a large value
	}
}
