package testserver

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

var errNoLiveNode = errors.New("testserver: every primary is killed or paused")

// A layout is one node's view of the cluster.
type layout struct {
	owners    []*Redis          // by slot
	primaryOf map[*Redis]*Redis // by replica
}

func (l layout) ownsSlots(node *Redis) bool { return slices.Contains(l.owners, node) }

func (c *Cluster) live() []*Redis {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(node *Redis) bool { return !node.proc.up() })
}

func (c *Cluster) owner(ctx context.Context, slot int) (*Redis, error) {
	l, err := c.layout(ctx)
	if err != nil {
		return nil, err
	}
	if slot < 0 || slot >= clusterSlots || l.owners[slot] == nil {
		return nil, fmt.Errorf("testserver: no node owns slot %d", slot)
	}
	return l.owners[slot], nil
}

// layout returns the view of a running primary: replicas learn of a migration
// only later.
func (c *Cluster) layout(ctx context.Context) (layout, error) {
	for _, node := range c.live() {
		if l, err := c.layoutSeenBy(ctx, node); err != nil || l.ownsSlots(node) {
			return l, err
		}
	}
	return layout{}, errNoLiveNode
}

// agreedLayout returns the layout if all running nodes serve and share it.
func (c *Cluster) agreedLayout(ctx context.Context) (layout, error) {
	want, err := c.layout(ctx)
	if err != nil {
		return want, err
	}
	if slices.Contains(want.owners, nil) {
		return want, errors.New("a slot has no owner")
	}
	for _, node := range c.live() {
		if err := node.expect(ctx, "cluster_state:ok", "CLUSTER", "INFO"); err != nil {
			return want, err
		}
		got, err := c.layoutSeenBy(ctx, node)
		if err != nil {
			return want, err
		}
		if !slices.Equal(got.owners, want.owners) || !maps.Equal(got.primaryOf, want.primaryOf) {
			return want, fmt.Errorf("%s sees another layout", node.Addr)
		}
	}
	return want, nil
}

// layoutSeenBy parses CLUSTER NODES, whose lines read
// "id address flags primary ping pong epoch link slots...".
func (c *Cluster) layoutSeenBy(ctx context.Context, viewer *Redis) (layout, error) {
	reply, err := viewer.do(ctx, "CLUSTER", "NODES").Text()
	if err != nil {
		return layout{}, fmt.Errorf("testserver: CLUSTER NODES on %s: %w", viewer.Addr, err)
	}
	byID := map[string]*Redis{}
	for node, id := range c.ids {
		byID[id] = node
	}
	l := layout{owners: make([]*Redis, clusterSlots), primaryOf: map[*Redis]*Redis{}}
	for line := range strings.Lines(reply) {
		fields := strings.Fields(line)
		node := byID[fields[0]]
		if primary := byID[fields[3]]; primary != nil {
			l.primaryOf[node] = primary
		}
		for _, span := range fields[8:] {
			bounds := strings.Split(span, "-")
			first, err := strconv.Atoi(bounds[0])
			if err != nil {
				continue // "[slot->-id]" marks a migration
			}
			last, _ := strconv.Atoi(bounds[len(bounds)-1])
			for slot := first; slot <= last; slot++ {
				l.owners[slot] = node
			}
		}
	}
	return l, nil
}
