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
	// A lost last message leaves no gap to see, so a quiet tail asks for the
	// head, after firstCheck and then ever less often.
	firstCheck = time.Second
	lastCheck  = 8 * time.Second
	patrolStep = firstCheck / 4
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
	head sharedHead

	mu        sync.Mutex
	stop      func() // nil while it does without the subscription: see feed
	followers []*follower
	seen      uint64 // the sequence last handed on
	active    bool   // a record came since the patrol last looked
	wait      time.Duration
	due       time.Time
	feed      feed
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
	if t.followers = t.followers[:last]; last == 0 {
		delete(ts.open, t.ref.Key)
		t.unsubscribe()
	}
	t.mu.Unlock()
	f.memory.Release()
}

func (t *tail) unsubscribe() {
	if t.stop != nil {
		t.stop()
		t.stop = nil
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
		f.add(rec, len(t.followers) > 1)
		Signal(f.wake)
	}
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

// patrol checks the heads of quiet tails until ctx ends.
func (ts *tails) patrol(ctx context.Context) {
	l := ts.log
	var disruptions uint64
	var checks errgroup.Group
	checks.SetLimit(jet.MaxLookups / 4)
	defer func() { _ = checks.Wait() }()
	for jet.Sleep(ctx, patrolStep) == nil {
		now, before := time.Now(), disruptions
		disruptions = l.conn.Disruptions()
		for _, t := range ts.snapshot() {
			t.keepHearing(l.conn, disruptions != before)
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

// checkDue puts a check off while readers wait for lookups of their own, or an append will soon tell, but not for ever.
func (t *tail) checkDue(now time.Time, crowded bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.active {
		t.active, t.wait, t.due = false, firstCheck, now.Add(firstCheck)
	}
	if now.Before(t.due) || (crowded || t.feed.appending > 0) && now.Before(t.due.Add(lastCheck)) {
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
