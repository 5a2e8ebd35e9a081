package runlog

import (
	"context"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

// A process that starts a run and then does it need not read back what it has just
// written. The claim is fenced, so it does no harm if the run has changed meanwhile.
const (
	recentAge      = time.Second
	maxRecentBytes = 16 << 20
)

type recents struct {
	mu          sync.Mutex
	byKey       map[string]*recentStart
	bytes, most int
}

// recentStart is a start of this process that is under way, or has just been made.
type recentStart struct {
	done    chan struct{}
	run     *format.Snapshot
	start   *format.StartRecord
	request []byte
}

// Starting remembers a start for a moment, with its request if that is given. Call done with the run that it made, or with nil.
func (l *Log) Starting(r format.Ref, start *format.StartRecord, request []byte) (done func(*format.Snapshot)) {
	rs, mine := &l.recent, &recentStart{done: make(chan struct{}), start: start}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.byKey[r.Key] != nil {
		return func(*format.Snapshot) {}
	}
	if rs.byKey[r.Key] = mine; rs.bytes+len(request) <= rs.most {
		mine.request, rs.bytes = request, rs.bytes+len(request)
	}
	return func(run *format.Snapshot) {
		mine.run = run
		close(mine.done)
		time.AfterFunc(recentAge, func() {
			rs.mu.Lock()
			defer rs.mu.Unlock()
			rs.bytes -= len(mine.request)
			delete(rs.byKey, r.Key)
		})
	}
}

// JustBegun waits for a start that this process is making, and returns its run to the first who asks.
func (l *Log) JustBegun(ctx context.Context, r format.Ref) (run *format.Snapshot) {
	rs := &l.recent
	rs.mu.Lock()
	found := rs.byKey[r.Key]
	if rs.mu.Unlock(); found == nil {
		return nil
	}
	select {
	case <-found.done:
	case <-ctx.Done():
		return nil
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	run, found.run = found.run, nil
	return run
}

// request gives the request of a run that JustBegun gave, once.
func (rs *recents) request(run *format.Snapshot) (request []byte) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if found := rs.byKey[run.Ref.Key]; found != nil && found.start == run.Start {
		request, found.request, rs.bytes = found.request, nil, rs.bytes-len(found.request)
	}
	return request
}

// Watch signals wake when a record of the run is stored, until stop. It may miss some.
func (l *Log) Watch(r format.Ref) (wake chan struct{}, stop func(), err error) {
	wake = make(chan struct{}, 1)
	stop, err = l.conn.Listen(r.LiveSubject(), func(*nats.Msg) { Signal(wake) })
	return wake, stop, err
}
