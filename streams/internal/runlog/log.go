package runlog

import (
	"context"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/singleflight"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

// What one process may have under way at once.
const (
	maxConsumers  = 32       // a stream allows 1,000
	maxPushedRuns = 16384    // heads remembered between pushes
	pushedRunCost = 20 << 10 // with the most metadata
)

// Log reads and writes the records of runs. It is safe for concurrent use.
type Log struct {
	// OnEnd follows each end that is stored without a [Lease]. Set it before any other use.
	OnEnd func(context.Context, *format.Snapshot)

	conn     *jet.Conn
	layout   *layout.Streams
	keys     format.Keyring
	maxBatch uint64
	memory   *fair.Pool
	metrics  *metrics

	tails    *tails
	pushed   *lru.Cache[string, *appender]
	packers  packers
	compress format.Compressor
	scratch  format.Scratch
	codec    format.Codec
	recent   recents
	pacer    *pacer
	watched  sync.Map // the instances of runs that may not go unread

	consumers chan struct{}
	pages     singleflight.Group
}

// New returns a log that puts at most maxBatch events in a record. It works until conn is closed.
func New(conn *jet.Conn, streams *layout.Streams, keys format.Keyring, maxBatch int, memory *fair.Pool, with prometheus.Registerer) *Log {
	// What is kept only to save time has a part of the memory for itself, beside the budget.
	spare := memory.Most() / 8
	l := &Log{
		OnEnd: func(context.Context, *format.Snapshot) {},
		conn:  conn, layout: streams, keys: keys, maxBatch: uint64(maxBatch), memory: memory,
		packers:   packers{all: map[*packer]struct{}{}, most: min(spare, maxDrafts)},
		consumers: make(chan struct{}, maxConsumers),
		pacer:     newPacer(),
		codec:     format.NewCodec(), recent: recents{byKey: map[string]*recentStart{}, most: int(min(spare/2, maxRecentBytes))},
	}
	l.metrics = newMetrics(with, l.pacer)
	l.pushed, _ = lru.New[string, *appender](int(min(spare/pushedRunCost+1, maxPushedRuns))) // it fails only for a size below 1
	l.tails = newTails(l)
	conn.Go(func() { l.tails.patrol(conn.Context()) })
	return l
}

// Ref says where a run's messages live.
func (l *Log) Ref(tenant, id string) format.Ref {
	return format.NewRef(l.layout.Settings().Shards, tenant, id)
}

// Close stores the segments that writers still hold.
func (l *Log) Close() {
	ctx, cancel := context.WithTimeout(l.conn.Context(), 2*jet.TryTimeout)
	defer cancel()
	l.packers.finish(ctx)
	if l.conn.NC.IsConnected() {
		_ = l.layout.SyncUsage(ctx, true) // else these bytes go uncounted
	}
}
