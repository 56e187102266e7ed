package testserver

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

const (
	clusterPrimaries = 3
	clusterSlots     = 16384
)

// Cluster is a Redis Cluster of three primaries. A dead shard leaves the others
// serving.
type Cluster struct {
	// Addrs holds the address of each of Nodes.
	Addrs []string
	// Nodes holds every node. The first three start as the primaries.
	Nodes []*Redis

	ids map[*Redis]string
}

// StartCluster starts three primaries with that many replicas each, and returns
// once all nodes agree on the layout and the replicas are in sync.
func StartCluster(replicasEach int) (*Cluster, error) {
	c := &Cluster{ids: map[*Redis]string{}}
	if err := c.start(context.Background(), replicasEach); err != nil {
		c.Stop()
		return nil, err
	}
	return c, nil
}

func (c *Cluster) start(ctx context.Context, replicasEach int) error {
	for range clusterPrimaries * (1 + replicasEach) {
		if err := c.addNode(ctx); err != nil {
			return err
		}
	}
	for i, replica := range c.Nodes[clusterPrimaries:] {
		primary := c.Nodes[i%clusterPrimaries]
		err := await(ctx, "a replica to meet its primary", func() error {
			return replica.do(ctx, "CLUSTER", "REPLICATE", c.ids[primary]).Err()
		})
		if err != nil {
			return err
		}
	}
	return await(ctx, "the cluster to form", func() error {
		for i, replica := range c.Nodes[clusterPrimaries:] {
			if err := replica.follows(ctx, c.Nodes[i%clusterPrimaries]); err != nil {
				return err
			}
		}
		_, err := c.agreedLayout(ctx)
		return err
	})
}

func (c *Cluster) addNode(ctx context.Context) error {
	node, err := startNode(`cluster-enabled yes
cluster-node-timeout 2000
cluster-require-full-coverage no
cluster-replica-validity-factor 0
cluster-migration-barrier 99
`, nil)
	if err != nil {
		return err
	}
	i := len(c.Nodes)
	commands := [][]any{{"CLUSTER", "SET-CONFIG-EPOCH", i + 1}}
	if i < clusterPrimaries {
		add := []any{"CLUSTER", "ADDSLOTS"}
		for slot := i * clusterSlots / clusterPrimaries; slot < (i+1)*clusterSlots/clusterPrimaries; slot++ {
			add = append(add, slot)
		}
		commands = append(commands, add)
	}
	for _, peer := range c.Nodes {
		commands = append(commands, []any{"CLUSTER", "MEET", loopback, peer.port()})
	}
	c.Nodes, c.Addrs = append(c.Nodes, node), append(c.Addrs, node.Addr)
	for _, command := range commands {
		if err := node.do(ctx, command...).Err(); err != nil {
			return fmt.Errorf("testserver: %v: %w", command[:2], err)
		}
	}
	c.ids[node], err = node.do(ctx, "CLUSTER", "MYID").Text()
	return err
}

// Stop ends every node and removes its files.
func (c *Cluster) Stop() { stopAll(c.Nodes) }

// Primaries returns the nodes that own slots, in the order of Nodes.
func (c *Cluster) Primaries() ([]*Redis, error) {
	l, err := c.layout(context.Background())
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(node *Redis) bool { return !l.ownsSlots(node) }), nil
}

// Slot returns the hash slot of key.
func (c *Cluster) Slot(key string) (int, error) {
	live := c.live()
	if len(live) == 0 {
		return 0, errNoLiveNode
	}
	return live[0].do(context.Background(), "CLUSTER", "KEYSLOT", key).Int()
}

// PrimaryFor returns the node that owns the slot of key.
func (c *Cluster) PrimaryFor(key string) (*Redis, error) {
	slot, err := c.Slot(key)
	if err != nil {
		return nil, err
	}
	return c.owner(context.Background(), slot)
}

// BeginMigration moves the keys of slot to another primary and leaves the slot
// half migrated, so that its owner answers ASK.
func (c *Cluster) BeginMigration(slot int, to *Redis) error {
	ctx := context.Background()
	from, err := c.owner(ctx, slot)
	if err != nil {
		return err
	}
	if err := to.do(ctx, "CLUSTER", "SETSLOT", slot, "IMPORTING", c.ids[from]).Err(); err != nil {
		return fmt.Errorf("testserver: import slot %d: %w", slot, err)
	}
	if err := from.do(ctx, "CLUSTER", "SETSLOT", slot, "MIGRATING", c.ids[to]).Err(); err != nil {
		return fmt.Errorf("testserver: migrate slot %d: %w", slot, err)
	}
	for {
		keys, err := from.do(ctx, "CLUSTER", "GETKEYSINSLOT", slot, 1000).Slice()
		if err != nil || len(keys) == 0 {
			return err
		}
		migrate := append([]any{"MIGRATE", loopback, to.port(), "", 0, patience.Milliseconds(), "KEYS"}, keys...)
		if err := from.do(ctx, migrate...).Err(); err != nil {
			return fmt.Errorf("testserver: move the keys of slot %d: %w", slot, err)
		}
	}
}

// FinishMigration ends what BeginMigration began: the old owner now answers
// MOVED.
func (c *Cluster) FinishMigration(slot int, to *Redis) error {
	ctx := context.Background()
	primaries, err := c.Primaries()
	if err != nil {
		return err
	}
	// The new owner must hear first, or the two would redirect to each other.
	for _, node := range append([]*Redis{to}, primaries...) {
		if !node.proc.up() {
			continue
		}
		if err := node.do(ctx, "CLUSTER", "SETSLOT", slot, "NODE", c.ids[to]).Err(); err != nil {
			return fmt.Errorf("testserver: assign slot %d: %w", slot, err)
		}
	}
	return nil
}

// Failover has a replica take the place of primary, which may be running,
// paused or killed. It returns once the running nodes agree on the new layout.
func (c *Cluster) Failover(ctx context.Context, primary *Redis) error {
	l, err := c.layout(ctx)
	if err != nil {
		return err
	}
	if l.ownsSlots(primary) {
		live := c.live()
		i := slices.IndexFunc(live, func(node *Redis) bool { return l.primaryOf[node] == primary })
		if i < 0 {
			return fmt.Errorf("testserver: %s has no running replica", primary.Addr)
		}
		command := []any{"CLUSTER", "FAILOVER"}
		if !primary.proc.up() {
			command = append(command, "FORCE")
		}
		// A replica that has just promoted itself refuses the command.
		if err := live[i].do(ctx, command...).Err(); err != nil && live[i].expect(ctx, "role:master", "INFO", "replication") != nil {
			return fmt.Errorf("testserver: fail over to %s: %w", live[i].Addr, err)
		}
	}
	return await(ctx, "the failover", func() error {
		l, err := c.agreedLayout(ctx)
		switch {
		case err != nil:
			return err
		case l.ownsSlots(primary):
			return errors.New("the old primary still owns slots")
		case !primary.proc.up():
			return nil
		case l.primaryOf[primary] == nil:
			return errors.New("the old primary is not a replica yet")
		}
		return primary.follows(ctx, l.primaryOf[primary])
	})
}
