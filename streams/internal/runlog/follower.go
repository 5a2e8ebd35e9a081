package runlog

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

const (
	// maxQueued is how far a reader may lag, in bytes of shared records, before it is sent to the log.
	maxQueued = 1 << 20
	// recordOverhead stands for a record's fixed memory, so that tiny ones are bounded too.
	recordOverhead = 512
)

// follower is one reader's place at a tail.
type follower struct {
	tail   *tail
	index  int // in tail.followers, under the tail's lock
	wake   chan struct{}
	ticked atomic.Bool

	mu     sync.Mutex
	queue  []*format.Stored
	queued int
	taken  int // what the reader has of the queue before
	memory fair.Hold
	lagged bool // records were dropped: the reader must ask the log where the head is
	shared bool // the tail has other followers
}

func (f *follower) add(rec *format.Stored, shared bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.shared = shared
	if rec != nil && !f.lagged && f.queued <= maxQueued {
		if f.queue, f.queued = append(f.queue, rec), f.queued+len(rec.Payload)+recordOverhead; f.charge() == nil {
			return
		}
	}
	f.queue, f.queued, f.lagged = nil, 0, true
	_ = f.charge() // it is no more than before
}

func (f *follower) charge() error {
	if f.queued+f.taken <= uncounted {
		return f.memory.Resize(0)
	}
	return f.memory.Resize(int64(recordCopies * (f.queued + f.taken)))
}

// take swaps the queued records for spare. Call done when they are no longer held.
func (f *follower) take(spare []*format.Stored) (queue []*format.Stored, lagged, shared bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	queue, lagged = f.queue, f.lagged
	f.queue, f.queued, f.taken, f.lagged = spare[:0], 0, f.queued, false
	return queue, lagged, f.shared
}

func (f *follower) done(queue []*format.Stored) {
	clear(queue)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.taken = 0
	_ = f.charge() // it is no more than before
}

// wakeEvery wakes the follower after each tick, until stop.
func (f *follower) wakeEvery(tick time.Duration) (stop func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var timer *time.Timer
	timer = time.AfterFunc(tick, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.ticked.Store(true)
		if Signal(f.wake); timer != nil {
			timer.Reset(tick)
		}
	})
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		timer.Stop()
		timer = nil
	}
}
