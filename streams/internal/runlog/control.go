package runlog

import (
	"context"
	"encoding/json"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// A request on a run's control subject is "ping", "cancel", or an End as JSON.
// The writer answers a ping at once, and the others when the end is stored.
const (
	controlPing   = "ping"
	controlCancel = "cancel"
)

// Listen lets a cancel from any process stop this writer at once. Without it,
// a push learns of the end at its next append. A producer's writer always listens.
func (w *Writer) Listen() error {
	unhook, err := w.log.conn.Listen(w.snapshot().Ref.ControlSubject(), w.control)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.unhook = unhook
	return err
}

func (w *Writer) control(msg *nats.Msg) {
	if w.lost() {
		return
	}
	end := format.End{Status: format.Cancelled, Reason: format.Requested}
	switch string(msg.Data) {
	case controlPing:
		_ = msg.Respond([]byte("alive")) // the asker asks again
		return
	case controlCancel:
	default:
		end = format.End{}
		if json.Unmarshal(msg.Data, &end) != nil || end.Status != format.Completed && end.Status != format.Failed && end.Status != format.Cancelled {
			_ = msg.Respond([]byte(`send "ping" or "cancel"`))
			return
		}
	}
	w.log.conn.Go(func() {
		select {
		case <-w.beginEnd(end).done:
			_ = msg.Respond([]byte("ended")) // the asker reads the log either way
		case <-w.log.conn.Context().Done():
		}
	})
}

// ask reports whether a writer of the run answered.
func (l *Log) ask(ctx context.Context, run *format.Snapshot, request []byte) bool {
	return l.conn.Answers(ctx, run.Ref.ControlSubject(), request)
}

// Stop ends a run, through its writer if one answers and over its head if not.
// If the run has ended already, that end stands. It returns the ended run.
func (l *Log) Stop(ctx context.Context, run *format.Snapshot, end format.End) (*format.Snapshot, error) {
	if run.End != nil {
		return run, nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*jet.ElectionWait)
	defer cancel()
	request := format.MustJSON(format.Bounded(end))
	answered := l.ask(ctx, run, request)
	run, err := l.refresh(ctx, jet.Briefly, run)
	if err == nil {
		run, err = l.Finish(ctx, run, end)
	}
	if err == nil && !answered {
		// A writer that came in between should not wait for its next append to find out.
		_ = l.conn.NC.Publish(run.Ref.ControlSubject(), request)
	}
	return run, err
}

// OwnerLives asks for the run's owner. Silence counts only once we have been
// connected for a while: after an outage the owner may be slower to return than we were.
func (l *Log) OwnerLives(ctx context.Context, run *format.Snapshot, grace time.Duration, waiting func()) bool {
	for silent := 0; ; {
		if l.ask(ctx, run, []byte(controlPing)) {
			return true
		}
		if !l.conn.NC.IsConnected() {
			silent = 0
		} else if silent++; silent >= 3 && l.conn.ConnectedFor() >= grace {
			return false
		}
		if waiting(); jet.Sleep(ctx, min(grace/10, 250*time.Millisecond)) != nil || l.conn.Context().Err() != nil {
			return true
		}
	}
}
