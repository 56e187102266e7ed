package pgcdc

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/leasecache/leasecache/relay/internal/capture"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

const (
	watchInterval   = time.Second
	confirmInterval = 100 * time.Millisecond
)

// xid is a transaction id as the stream gives it.
type xid = uint32

// noXID stands for a change that was seen in the catalog, and so is visible.
const noXID xid = 0

// session is one period of being connected. It has three connections: the
// stream, one for snapshots, and one that holds the relay's lock.
type session struct {
	*Relay
	pipeline  *capture.Pipeline[xid, pglogrepl.LSN]
	snapshots *snapshots

	mu sync.Mutex // guards the rest, which the reader and the watcher share
	db *database
	// record is as stored. The tags that it owes have landed once ticket has.
	record record
	ticket capture.Ticket
	// owners gives the mapped tables that a relation is or was part of.
	owners      map[uint32][]*mapping.Table
	partitioned map[*mapping.Table]bool
}

func (r *Relay) follow(ctx context.Context) error {
	control, err := connect(ctx, r.config)
	if err != nil {
		return err
	}
	defer hangUp(control)
	s := &session{
		Relay:       r,
		db:          &database{control, r.engine.Config.Name},
		owners:      map[uint32][]*mapping.Table{},
		partitioned: map[*mapping.Table]bool{},
	}
	if err := capture.Within(ctx, s.db.checkServer); err != nil {
		return err
	}
	if err := r.engine.Lead(ctx, s.db.tryLead); err != nil {
		return err
	}
	stream, err := dialStream(ctx, r.config)
	if err != nil {
		return err
	}
	defer stream.close()
	watching, err := connect(ctx, r.config)
	if err != nil {
		return err
	}
	defer hangUp(watching)
	s.snapshots = &snapshots{engine: r.engine, conn: watching}
	s.pipeline = capture.NewPipeline[xid, pglogrepl.LSN](r.engine, s.snapshots.await)

	from, err := s.prepare(ctx)
	if err != nil {
		return err
	}
	if err := capture.Within(ctx, func(ctx context.Context) error { return stream.start(ctx, s.db.name, from) }); err != nil {
		return fmt.Errorf("starting replication: %w", err)
	}
	confirm := func(context.Context) error {
		position, _ := s.pipeline.Position()
		return stream.confirm(position)
	}
	err = s.pipeline.Follow(ctx,
		func(ctx context.Context) error { return newDecoder(s).read(ctx, stream) },
		capture.Every(confirmInterval, confirm),
		capture.Every(watchInterval, s.watch))
	_ = confirm(ctx) // if this is lost, the next run tags some keys again
	return err
}

// prepare makes the publication and the slot, and returns the slot's position.
func (s *session) prepare(ctx context.Context) (pglogrepl.LSN, error) {
	if s.tables == nil {
		if err := capture.Within(ctx, s.checkTables); err != nil {
			return 0, err
		}
	}
	slot, err := capture.WithTimeout(ctx, s.preparePublication)
	if err != nil {
		return 0, err
	}
	if slot == nil {
		// The publication comes first: the stream fails on any change older than it.
		s.engine.Log.Info("creating the replication slot, which waits for open transactions to end")
		if slot, err = s.db.createSlot(ctx); err != nil {
			return 0, err
		}
		s.began = 0 // this may be another server, with other positions
	}
	return slot.confirmed, capture.Within(ctx, func(ctx context.Context) (err error) {
		if s.began == 0 {
			if s.began, err = s.db.logEnd(ctx); err != nil {
				return err
			}
		}
		if err := s.payOwed(ctx); err != nil {
			return err
		}
		return s.reconcile(ctx, !s.engine.HasStreamed())
	})
}

// watch looks for what the stream does not report.
func (s *session) watch(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.db.checkServer(ctx); err != nil {
		return err
	}
	slot, err := s.db.slot(ctx)
	if err != nil {
		return err
	}
	if slot != nil {
		s.engine.BacklogBytes.Store(slot.backlog)
	}
	return s.reconcile(ctx, false)
}
