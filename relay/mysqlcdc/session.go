package mysqlcdc

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/leasecache/leasecache/relay/internal/capture"
	"github.com/leasecache/leasecache/relay/internal/mapping"
)

const saveInterval = time.Second

// mark is a checkpoint that the reader has reached.
type mark struct {
	checkpoint
	// progress counts what was worth saving. Saving a checkpoint is itself a
	// transaction, which must not call for another.
	progress uint64
}

// session is one period of being connected.
type session struct {
	*Relay
	db       *database
	tables   []*mapping.Table
	pipeline *capture.Pipeline[txnID, mark]
	// lastEnd is the end of the last whole transaction that was read.
	lastEnd atomic.Pointer[position]

	stored mark // belongs to the watcher once the stream runs
}

// errUnreadable says that the binlog cannot be read from the checkpoint.
var errUnreadable = errors.New("the binlog cannot be read from the checkpoint")

func (r *Relay) follow(ctx context.Context) error {
	db, err := connect(ctx, r.config, r.engine.Config.Name)
	if err != nil {
		return err
	}
	defer db.close()
	if err := capture.Within(ctx, db.checkServer); err != nil {
		return err
	}
	if err := r.engine.Lead(ctx, db.tryLead); err != nil {
		return err
	}
	s := &session{Relay: r, db: db}
	s.pipeline = capture.NewPipeline[txnID, mark](r.engine, s.awaitVisible)
	dec, err := capture.WithTimeout(ctx, s.prepare)
	if err != nil {
		return err
	}
	stream, err := openStream(ctx, r.config, db, dec.from.Resume)
	if err != nil {
		return err
	}
	defer stream.close()

	err = s.pipeline.Follow(ctx,
		func(ctx context.Context) error { return dec.read(ctx, stream) },
		capture.Every(saveInterval, s.watch))
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), capture.GoodbyeTimeout)
	defer cancel()
	_ = s.save(last) // if this is lost, the next run tags some keys again
	if errors.Is(err, errUnreadable) {
		r.unreadable.checkpoint, r.unreadable.cause = s.stored.checkpoint, err.Error()
	}
	return err
}

// prepare checks the tables and works out where to start reading.
func (s *session) prepare(ctx context.Context) (dec *decoder, err error) {
	s.tables, err = mapping.Compile(s.engine.Config.Mappings, func(name mapping.Name) (mapping.Name, error) {
		if name.Schema == "" {
			name.Schema = s.db.schema
		}
		return s.db.foldName(name), nil
	})
	if err != nil {
		return nil, err
	}
	schemas := []string{s.db.schema}
	for _, t := range s.tables {
		schemas = append(schemas, t.Name.Schema)
	}
	end, err := s.db.logEnd(ctx, schemas...)
	if err != nil {
		return nil, err
	}
	if dec, err = newDecoder(ctx, s); err != nil {
		return nil, err
	}
	// Later changes to the tables are judged row by row, as they arrive.
	if !s.engine.HasStreamed() {
		if err := dec.catalog.check(s.tables, s.engine.Log); err != nil {
			return nil, err
		}
		s.began = end
	}
	err = s.startingPoint(ctx, end)
	dec.from = s.stored.checkpoint
	return dec, err
}

// startingPoint loads the checkpoint into stored. If there is none, or it is of
// no use, it stores one at end.
func (s *session) startingPoint(ctx context.Context, end position) error {
	stored, err := s.db.loadCheckpoint(ctx)
	if err != nil {
		return err
	}
	if stored == nil && s.engine.HasStreamed() {
		// It was deleted under a running relay. Leave an unusable one in its
		// place, so that a restart does not take this for a first start.
		if err := s.db.saveCheckpoint(ctx, checkpoint{Server: rand.Text()}); err != nil {
			return err
		}
		return s.startingPoint(ctx, end)
	}
	var tags mapping.Tags
	from := checkpoint{Server: s.db.identity, Done: end, Resume: end}
	if stored != nil {
		cause, err := s.lostPosition(ctx, *stored)
		if err != nil {
			return err
		}
		if cause == "" {
			from = *stored
		} else if err := s.engine.Answer(&tags, capture.Gap{Tables: s.tables, Cause: cause, Place: stored.String()}); err != nil {
			return err
		} else {
			from.Owed, s.began = true, position{}
		}
	}
	if stored == nil || from != *stored {
		if err := s.db.saveCheckpoint(ctx, from); err != nil {
			return err
		}
	}
	s.stored.checkpoint = from
	if from.Owed { // the next checkpoint is saved only after these have landed
		for _, t := range s.tables {
			t.Cover(&tags)
		}
	}
	return s.pipeline.Add(ctx, txnID{start: end}, time.Now(), &tags)
}

// lostPosition returns the reason if reading cannot resume at c.
func (s *session) lostPosition(ctx context.Context, c checkpoint) (string, error) {
	files, err := s.db.logFiles(ctx)
	has := func(p position) bool {
		return slices.ContainsFunc(files, func(end position) bool { return end.File == p.File && end.Offset >= p.Offset })
	}
	switch {
	case err != nil:
		return "", err
	case c.Resume.File == "":
		return "the checkpoint was damaged or deleted", nil
	case c.Server != s.db.identity:
		return "the checkpoint is from another server, as it is after a failover or restore", nil
	case !has(c.Resume) || !has(c.Done):
		return fmt.Sprintf("the server no longer has %s (see binlog_expire_logs_seconds)", c.Resume.File), nil
	case c == s.unreadable.checkpoint:
		return s.unreadable.cause, nil
	}
	return "", nil
}

func (s *session) save(ctx context.Context) error {
	reached, ok := s.pipeline.Position()
	if !ok || reached.progress == s.stored.progress {
		return nil
	}
	if err := s.db.saveCheckpoint(ctx, reached.checkpoint); err != nil {
		return err
	}
	s.stored = reached
	return nil
}

// watch saves the checkpoint, keeps the lock alive and measures the backlog.
func (s *session) watch(ctx context.Context) error {
	if err := s.save(ctx); err != nil {
		return err
	}
	if err := s.db.control.PingContext(ctx); err != nil {
		return fmt.Errorf("checking the relay's lock: %w", err)
	}
	files, err := s.db.logFiles(ctx)
	if err != nil {
		return err
	}
	reached, ok := s.pipeline.Position()
	if !ok {
		reached = s.stored
	}
	var backlog uint64
	for _, end := range files {
		if reached.Done.before(end) {
			backlog += end.Offset
			if end.File == reached.Done.File {
				backlog -= reached.Done.Offset
			}
		}
	}
	s.engine.BacklogBytes.Store(int64(backlog))
	return nil
}
