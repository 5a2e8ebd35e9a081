// Package storetest opens the lower layers of a store on real servers, for the tests of each layer.
package storetest

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

// Must returns a function that gives v, or fails the test with err.
func Must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		OK(t, err)
		return v
	}
}

// OK fails the test on an error.
func OK(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until check passes.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	OK(t, rig.Until(t.Context(), time.Minute, check))
}

// Connect connects until the test ends.
func Connect(t testing.TB, url string) *jet.Conn {
	t.Helper()
	conn := Must(jet.Connect(jet.Connection{URL: url}, "test", format.StreamPrefix, slog.New(slog.DiscardHandler)))(t)
	t.Cleanup(conn.Close)
	return conn
}

// Layers are those of one process, as far up as the log.
type Layers struct {
	Conn   *jet.Conn
	Layout *layout.Streams
	Log    *runlog.Log
}

// Open opens a store of one shard.
func Open(t testing.TB, servers *natstest.Servers, secrets ...string) Layers {
	t.Helper()
	conn := Connect(t, servers.URL())
	streams := Must(layout.Open(t.Context(), conn, layout.Settings{Shards: 1, Replicas: servers.Len()}))(t)
	keys := Must(format.NewKeyring(append(secrets, "a secret that all have")))(t)
	return Layers{conn, streams, runlog.New(conn, streams, keys, format.MaxRecordEvents, fair.NewMemory(1<<30), nil)}
}

// NewStart describes a run with roomy limits.
func NewStart(id string) *format.StartRecord {
	return &format.StartRecord{ID: id, Limits: format.Limits{MaxRunTime: time.Hour, IdleTimeout: time.Hour, MaxEventSize: 1 << 20, MaxRunSize: 1 << 30}}
}

// Begin stores a start record.
func (l Layers) Begin(t testing.TB, tenant string, start *format.StartRecord) *format.Snapshot {
	t.Helper()
	return Must(l.Log.Begin(t.Context(), l.Log.Ref(tenant, start.ID), start, nil, time.Time{}, Unguarded))(t)
}

// Unguarded lets any start be stored.
func Unguarded(context.Context) error { return nil }
