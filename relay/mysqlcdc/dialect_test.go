package mysqlcdc

import (
	"bytes"
	"context"
	"encoding/binary"
	"hash/crc32"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"

	protocol "github.com/go-mysql-org/go-mysql/mysql"
	"github.com/go-mysql-org/go-mysql/replication"
	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"

	"github.com/leasecache/leasecache/relay"
	"github.com/leasecache/leasecache/relay/internal/capture"
	"github.com/leasecache/leasecache/relay/internal/mapping"
	"github.com/leasecache/leasecache/relay/internal/relaytest"
)

// These tests feed the decoder events that only MySQL writes, built by hand
// from its documented formats. They do not stand for a run against MySQL.

type event struct {
	kind replication.EventType
	body []byte
}

func (e event) encode(end uint32, checksum bool) []byte {
	size := replication.EventHeaderSize + len(e.body)
	if checksum {
		size += replication.BinlogChecksumLength
	}
	data := []byte{0: 1, 4: byte(e.kind), 8: 0} // time, type, server id
	data = binary.LittleEndian.AppendUint32(data, uint32(size))
	data = binary.LittleEndian.AppendUint32(data, end)
	data = slices.Concat(data, []byte{0, 0}, e.body)
	if checksum {
		data = binary.LittleEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	}
	return data
}

var (
	gtid   = event{replication.ANONYMOUS_GTID_EVENT, make([]byte, 42)}
	commit = event{replication.XID_EVENT, make([]byte, 8)}
	// db.users (id TINYINT UNSIGNED), with its signedness and its column's name.
	usersMap = event{replication.TABLE_MAP_EVENT, []byte("\x07\x00\x00\x00\x00\x00\x00\x00\x02db\x00\x05users\x00" +
		"\x01\x01\x00\x00" + "\x01\x01\x80" + "\x04\x03\x02id")}
)

func query(text string) event {
	return event{replication.QUERY_EVENT, slices.Concat([]byte{8: 2, 12: 0}, []byte("db\x00"+text))}
}

func insert(id byte) event {
	return event{replication.WRITE_ROWS_EVENTv2, []byte{0: 7, 6: replication.RowsEventStmtEndFlag, 8: 2, 10: 1, 11: 1, 13: id}}
}

func compressed(t *testing.T, events ...event) event {
	var payload bytes.Buffer
	w, err := zstd.NewWriter(&payload, zstd.WithEncoderConcurrency(1))
	require.NoError(t, err)
	for _, e := range events {
		_, err = w.Write(e.encode(0, false))
		require.NoError(t, err)
	}
	require.NoError(t, w.Close())
	fields := []byte{replication.OTW_PAYLOAD_COMPRESSION_TYPE_FIELD, 1, replication.ZSTD, replication.OTW_PAYLOAD_SIZE_FIELD}
	size := protocol.PutLengthEncodedInt(uint64(payload.Len()))
	return event{replication.TRANSACTION_PAYLOAD_EVENT, slices.Concat(fields, []byte{byte(len(size))}, size, []byte{0}, payload.Bytes())}
}

// decode returns what events tag, and whether the checkpoint then is at their end.
func decode(t *testing.T, events ...event) (tags []string, finished bool, err error) {
	synctest.Test(t, func(t *testing.T) {
		var recorder relaytest.Recorder
		cfg := relaytest.Map("db.users=user:{id}")
		cfg.Logger = slog.New(slog.DiscardHandler)
		engine, errNew := capture.New(&recorder, cfg)
		require.NoError(t, errNew)
		s := &session{Relay: &Relay{engine: engine}, db: &database{}}
		s.tables, _ = mapping.Compile(cfg.Mappings, nil)
		s.pipeline = capture.NewPipeline[txnID, mark](engine, func(context.Context, []txnID) error { return nil })
		go func() { _ = s.pipeline.Follow(t.Context(), func(context.Context) error { return nil }) }()
		d := &decoder{
			session: s, catalog: &catalog{}, at: position{File: "binlog.000001", Offset: 4},
			bindings: map[mapping.Name]*binding{}, mapped: map[uint64]*binding{}, prepared: preparedSet{},
		}

		format := append([]byte{4, 0}, "8.0.40"...)
		format = slices.Concat(format, make([]byte, 56-len(format)), []byte{replication.EventHeaderSize},
			bytes.Repeat([]byte{10}, 41), []byte{replication.BINLOG_CHECKSUM_ALG_CRC32})
		p, end := newParser(false), uint32(4)
		for _, e := range append([]event{{replication.FORMAT_DESCRIPTION_EVENT, format}}, events...) {
			end += uint32(len(e.encode(0, true)))
			if err = d.accept(t.Context(), p, e.encode(end, true)); err != nil {
				break
			}
		}
		synctest.Wait()
		reached, _ := s.pipeline.Position()
		tags, finished = recorder.Take(), reached.Resume.Offset == uint64(end)
	})
	return tags, finished, err
}

func TestMySQLTransactions(t *testing.T) {
	xa := []event{gtid, query("XA START X'61',X'',1"), usersMap, insert(200), query("XA END X'61',X'',1")}
	prepare := func(onePhase byte) event {
		return event{replication.XA_PREPARE_LOG_EVENT, []byte{0: onePhase, 13: 'a'}}
	}
	one := []string{"user:200"}
	for name, c := range map[string]struct {
		events   []event
		tags     []string
		finished bool
	}{
		"whole":        {[]event{gtid, query("BEGIN"), usersMap, insert(200), commit}, one, true},
		"unfinished":   {[]event{gtid, query("BEGIN"), usersMap, insert(200), query("SAVEPOINT s")}, one, false},
		"compressed":   {[]event{gtid, compressed(t, query("BEGIN"), usersMap, insert(200), commit)}, one, true},
		"XA prepared":  {slices.Concat(xa, []event{prepare(0)}), nil, false},
		"XA committed": {slices.Concat(xa, []event{prepare(0), gtid, query("XA COMMIT X'61',X'',1")}), one, true},
		"XA one phase": {slices.Concat(xa, []event{prepare(1)}), one, true},
	} {
		tags, finished, err := decode(t, c.events...)
		require.NoError(t, err, name)
		require.Equal(t, c.tags, tags, name)
		require.Equal(t, c.finished, finished, name)
	}
}

func TestEventsThatCannotBeReadAreGaps(t *testing.T) {
	cut := compressed(t, query("BEGIN"))
	cut.body = cut.body[:len(cut.body)-3]
	for cause, e := range map[string]event{
		"unknown type 99":      {99, []byte("secret")},
		"changes are missing":  {replication.INCIDENT_EVENT, []byte{1, 0, 0}},
		"LOAD DATA":            {replication.EXECUTE_LOAD_QUERY_EVENT, make([]byte, 30)},
		"could not be decoded": {replication.WRITE_ROWS_EVENTv2, []byte("secret")},
		"a binlog event":       cut,
	} {
		_, finished, err := decode(t, gtid, e)
		var gap *relay.GapError
		require.ErrorAs(t, err, &gap, cause)
		require.Contains(t, gap.Cause, cause)
		require.NotContains(t, gap.Error(), "secret")
		require.False(t, finished)
	}
}
