package runlog

import (
	"bytes"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// directAfter is how many events in a row a process must store before it feeds the run's tail itself.
const directAfter = 8

// feed is what a tail knows of this process's own appends to its run. While those come steadily, the
// records need not come back over the network, and the tail does without its subscription. It then
// misses another process's records, but only until the writer's next append or a patrol's step without one.
type feed struct {
	appending int
	lately    bool   // an append has ended since the patrol last looked
	last      uint64 // the number of the last record stored
	streak    uint64 // events since a pause, or another's record
}

// expect is called before an append. The tail, which is nil if nobody here reads the run, must then be told by appended.
func (ts *tails) expect(r format.Ref) *tail {
	ts.mu.Lock()
	t := ts.open[r.Key]
	ts.mu.Unlock()
	if t != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.feed.appending++
	}
	return t
}

// appended takes the record that was stored, or nil. The payload is only lent.
func (t *tail) appended(rec *format.Stored, header string, payload []byte) {
	if t == nil || !t.goesDirect(rec) {
		return
	}
	if payload = bytes.Clone(payload); rec.State.Kind == format.KindEvents && rec.State.Lead == 0 {
		t.deliver(rec.With(payload, 0))
	} else if rec, err := format.ParseRecord(rec.Seq, rec.Time, header, payload); err == nil {
		t.deliver(rec)
	}
}

func (t *tail) goesDirect(rec *format.Stored) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := &t.feed
	if f.appending, f.lately = f.appending-1, true; rec == nil || rec.State.N != f.last+1 {
		f.streak = 0
	}
	if rec == nil {
		return false
	}
	if f.last, f.streak = rec.State.N, f.streak+rec.State.Count; f.streak >= directAfter {
		t.unsubscribe()
	}
	return t.stop == nil
}

// keepHearing subscribes again unless the tail is being fed. After that, or a disruption, the head is due for a check.
func (t *tail) keepHearing(conn *jet.Conn, disrupted bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := &t.feed
	if !f.lately && f.appending == 0 {
		f.streak = 0
	}
	deaf := t.stop == nil && f.streak < directAfter && len(t.followers) > 0
	if deaf {
		t.stop, _ = conn.Listen(t.ref.LiveSubject(), t.receive) // else at the next step
	}
	if f.lately = false; deaf || disrupted {
		t.active, t.wait, t.due = false, patrolStep, time.Time{}
	}
}
