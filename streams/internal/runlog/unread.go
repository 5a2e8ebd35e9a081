package runlog

// Cancelling a run that nobody reads.
//
// The process that starts such a run watches it, and so does each that writes it, in case the first goes. A watcher
// asks for readers several times within the limit, and hears of those that came and went in between. Only a reader's
// own leaving starts the bare limit. Any other silence, and any doubt that a reader could have come, adds comeBack to it.

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// comeBack is twice the longest that our clients wait between two tries.
	comeBack = 20 * time.Second
	// A watcher asks for readers at least every longestLook, and looks for the run's end every endLook.
	longestLook, endLook = 5 * time.Second, 30 * time.Second
	watcherCost          = 32 << 10

	readerCame, readerLeft, readerSentAway = "came", "left", "sent away"
)

// Attend counts the reader as someone who wants the run, until leave. byChoice is false if it was sent away, and may return.
func (r *Reader) Attend() (leave func(byChoice bool)) {
	if r.run.Start.CancelUnread == 0 || r.run.End != nil {
		return func(bool) {}
	}
	// What is lost with the connection is made up for: a watcher's own outage, and a reader's silence, both add time.
	conn, where := r.log.conn, r.run.Ref
	tell := func(news string) { _ = conn.NC.Publish(where.ReadSubject(), []byte(news)) }
	stop := answer(conn, where.ReadersSubject())
	tell(readerCame)
	return func(byChoice bool) {
		if stop(); byChoice {
			tell(readerLeft)
		} else {
			tell(readerSentAway)
		}
	}
}

// AnswerAsGateway tells watchers, until stop, that a reader has somewhere to come.
func (l *Log) AnswerAsGateway() (stop func()) { return answer(l.conn, format.GatewaysSubject) }

func answer(conn *jet.Conn, subject string) (stop func()) {
	stop, err := conn.Listen(subject, func(msg *nats.Msg) { _ = msg.Respond(nil) }) // the asker takes silence for a yes too
	if err != nil {
		return func() {} // the connection is closed
	}
	return stop
}

// watcher knows when its run will have gone unread.
type watcher struct {
	limit time.Duration
	mu    sync.Mutex
	// due is by the last word of a reader, and earliest by the last doubt.
	due, earliest time.Time
	left          time.Time
}

func (w *watcher) hear(news string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch due := time.Now().Add(w.limit); news {
	case readerLeft:
		w.due, w.left = due, time.Now()
	case readerCame:
		w.due = due.Add(comeBack)
	default:
		w.earliest = due.Add(comeBack)
	}
}

// seen takes an answer from a reader, unless one has left since the asking: that may be the same.
func (w *watcher) seen(asked time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.left.Before(asked) {
		w.due = time.Now().Add(w.limit + comeBack)
	}
}

func (w *watcher) doubt() { w.hear(readerSentAway) }

func (w *watcher) overdue() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return time.Now().After(w.due) && time.Now().After(w.earliest)
}

// WatchReaders cancels the run if it goes unread for longer than its start allows. fresh says that it has just begun.
// A caller that has no memory left for a watcher gets none.
func (l *Log) WatchReaders(run *format.Snapshot, fresh bool) {
	if run.Start.CancelUnread == 0 {
		return
	}
	run = run.Bare()
	key := run.Ref.Key + " " + run.Instance
	if _, watched := l.watched.LoadOrStore(key, nil); watched {
		return
	}
	w, memory := &watcher{limit: run.Start.CancelUnread}, l.memory.Hold(fair.Party{Tenant: run.Tenant, User: run.Owner})
	if w.hear(readerLeft); !fresh {
		w.hear(readerCame)
	}
	stop, err := l.conn.Listen(run.Ref.ReadSubject(), func(msg *nats.Msg) { w.hear(string(msg.Data)) })
	if err != nil {
		return // the connection is closed
	}
	done := func() {
		stop()
		memory.Release()
		l.watched.Delete(key)
	}
	if memory.Resize(watcherCost) != nil || !l.conn.Go(func() { defer done(); l.watch(l.conn.Context(), run, w) }) {
		done()
	}
}

func (l *Log) watch(ctx context.Context, run *format.Snapshot, w *watcher) {
	disruptions, looked := l.conn.Disruptions(), time.Now()
	for jet.Sleep(ctx, min(w.limit/4, longestLook)) == nil {
		asked := time.Now()
		switch now := l.conn.Disruptions(); {
		case now != disruptions, !l.conn.NC.IsConnected(), l.layout.Mixed(): // a gateway of format 1 tells of no reader
			disruptions = now
			w.doubt()
		case !l.conn.Unheard(ctx, run.Ref.ReadersSubject()):
			w.seen(asked)
		case !l.conn.Answers(ctx, format.GatewaysSubject, nil):
			w.doubt()
		}
		if !w.overdue() && time.Since(looked) < endLook {
			continue
		}
		head, err := l.refresh(ctx, jet.Once, run)
		if err == nil && w.overdue() {
			head, err = l.Stop(ctx, head, format.End{Status: format.Cancelled, Reason: format.Unread})
		}
		if looked = time.Now(); errors.Is(err, format.ErrNotFound) || err == nil && head.End != nil {
			return
		}
		if err != nil {
			w.doubt()
		}
	}
}
