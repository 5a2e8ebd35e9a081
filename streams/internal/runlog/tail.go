package runlog

import (
	"context"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// maxQueued is how far a reader may lag, in bytes of shared records, before it is sent to the log.
	maxQueued = 1 << 20
	// recordOverhead stands for a record's fixed memory, so that tiny ones are bounded too.
	recordOverhead = 512

	// A lost last message leaves no gap to see, so a quiet tail asks for the
	// head, after firstCheck and then ever less often.
	firstCheck = time.Second
	lastCheck  = 8 * time.Second
)

// tails follows runs live: one subscription a run, however many read it.
type tails struct {
	log  *Log
	mu   sync.Mutex
	open map[string]*tail
}

// tail hands a run's republished records to its followers. They come at most
// once each; a follower's reader fills any gap from the log.
type tail struct {
	ref  format.Ref
	stop func()
	head sharedHead

	mu        sync.Mutex
	followers []*follower
	seen      uint64 // the sequence last handed on
	active    bool   // a record came since the patrol last looked
	wait      time.Duration
	due       time.Time
}

// follower is one reader's place at a tail.
type follower struct {
	tail  *tail
	index int // in tail.followers, under the tail's lock
	wake  chan struct{}

	mu     sync.Mutex
	queue  []*format.Stored
	queued int
	taken  int // what the reader has of the queue before
	memory fair.Hold
	lagged bool // records were dropped: the reader must ask the log where the head is
}

func newTails(l *Log) *tails { return &tails{log: l, open: map[string]*tail{}} }

func (ts *tails) follow(scope format.Scope, r format.Ref) (*follower, error) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t := ts.open[r.Key]
	if t == nil {
		t = &tail{ref: r, active: true}
		var err error
		if t.stop, err = ts.log.conn.Listen(r.LiveSubject(), t.receive); err != nil {
			return nil, err
		}
		ts.open[r.Key] = t
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if soon := time.Now().Add(firstCheck); t.due.After(soon) { // the newcomer's head may be a stale one
		t.wait, t.due = firstCheck, soon
	}
	f := &follower{tail: t, index: len(t.followers), wake: make(chan struct{}, 1), memory: ts.log.memory.Hold(fair.Party(scope))}
	t.followers = append(t.followers, f)
	return f, nil
}

func (ts *tails) leave(f *follower) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t := f.tail
	t.mu.Lock()
	last := len(t.followers) - 1
	t.followers[last].index = f.index
	t.followers[f.index], t.followers[last] = t.followers[last], nil
	t.followers = t.followers[:last]
	t.mu.Unlock()
	f.memory.Release()
	if last == 0 {
		delete(ts.open, t.ref.Key)
		t.stop()
	}
}

func (t *tail) receive(msg *nats.Msg) {
	seq, err := strconv.ParseUint(msg.Header.Get(jetstream.SequenceHeader), 10, 64)
	if err != nil {
		return
	}
	at, _ := time.Parse(time.RFC3339Nano, msg.Header.Get(jetstream.TimeStampHeaer))
	if rec, err := format.ParseRecord(seq, at, msg.Header.Get(jet.Header), msg.Data); err == nil {
		t.deliver(rec)
	}
}

// deliver hands on a record. Nil tells the followers that the run may be gone.
func (t *tail) deliver(rec *format.Stored) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// Even a record that was handed on before goes out: a follower that came since may lack it.
	if rec != nil && rec.Seq != t.seen {
		t.seen, t.active = rec.Seq, true
	}
	for _, f := range t.followers {
		f.add(rec)
		Signal(f.wake)
	}
}

func (f *follower) add(rec *format.Stored) {
	f.mu.Lock()
	defer f.mu.Unlock()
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
func (f *follower) take(spare []*format.Stored) (queue []*format.Stored, lagged bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	queue, lagged = f.queue, f.lagged
	f.queue, f.queued, f.taken, f.lagged = spare[:0], 0, f.queued, false
	return queue, lagged
}

func (f *follower) done(queue []*format.Stored) {
	clear(queue)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.taken = 0
	_ = f.charge() // it is no more than before
}

func (ts *tails) snapshot() []*tail {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	all := make([]*tail, 0, len(ts.open))
	for _, t := range ts.open {
		all = append(all, t)
	}
	return all
}

// checkSoon has every tail check its head soon, after something that loses messages.
func (ts *tails) checkSoon() {
	for _, t := range ts.snapshot() {
		t.mu.Lock()
		t.active, t.wait, t.due = false, firstCheck/4, time.Time{}
		t.mu.Unlock()
	}
}

// patrol checks the heads of quiet tails until ctx ends.
func (ts *tails) patrol(ctx context.Context) {
	l := ts.log
	var disruptions uint64
	var checks errgroup.Group
	checks.SetLimit(jet.MaxLookups / 4)
	defer func() { _ = checks.Wait() }()
	for jet.Sleep(ctx, firstCheck/4) == nil {
		if now := l.conn.Disruptions(); now != disruptions {
			disruptions = now
			ts.checkSoon()
		}
		now := time.Now()
		for _, t := range ts.snapshot() {
			if l.conn.NC.IsConnected() && t.checkDue(now, l.conn.Crowded()) {
				checks.Go(func() error {
					if rec, err := l.record(ctx, jet.Once, t.ref, jet.Query{Last: t.ref.Subject}); err == nil {
						t.deliver(rec)
					}
					return nil
				})
			}
		}
	}
}

// checkDue puts a check off while readers wait for lookups of their own, but not for ever.
func (t *tail) checkDue(now time.Time, crowded bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.active {
		t.active, t.wait, t.due = false, firstCheck, now.Add(firstCheck)
	}
	if now.Before(t.due) || crowded && now.Before(t.due.Add(lastCheck)) {
		return false
	}
	t.wait = min(2*t.wait, lastCheck)
	t.due = now.Add(t.wait)
	return true
}

// Signal wakes whoever waits on c, which has room for one, and never blocks.
func Signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
