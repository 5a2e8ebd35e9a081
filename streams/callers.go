package streams

// A caller that gives up on its request and sends it again should get the run
// that it left, while two callers with equal requests must get a run each. So a
// waiting caller leaves a ticket under its request's fingerprint, and answers on
// the ticket's own subject for as long as it waits. A retry takes a ticket for
// which nobody answers. That also holds when the caller's gateway has died.

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// retryWindow is how long after its end a run waits for its caller's retry.
	retryWindow = 2 * time.Minute
	// maxTickets bounds the tickets that one retry looks at.
	maxTickets = 64
	// closeGrace is how long a gateway gets to notice that its caller has hung up.
	closeGrace = 100 * time.Millisecond
)

type ticket struct {
	Run    string `json:"run"`
	Try    int    `json:"try"`
	Holder string `json:"holder"`
	// Until is when the caller will have given up, though a proxy may keep its connection open.
	Until time.Time `json:"until,omitzero"`
}

func ticketSubject(scope format.Scope, fingerprint []byte) string {
	return "rejoin.thread." + format.Token(scope.Tenant) + "." + format.Token(scope.User) + "." + hex.EncodeToString(fingerprint)
}

func (t ticket) holderSubject() string { return "rejoin.caller." + t.Holder }

// Await marks a run as awaited by a caller that has tried the same start try times before.
// It waits until the given time at most, if that is set. Call leave when it has its answer
// or goes without; only the first call counts. Without an answer, [Store.Abandoned] finds the run.
func (s *Store) Await(scope format.Scope, run *format.Run, try int, until time.Time) (leave func(answered bool)) {
	t := ticket{Run: run.ID, Try: try, Holder: format.WriterID() + format.WriterID(), Until: until}
	stop, err := s.conn.Listen(t.holderSubject(), func(msg *nats.Msg) { _ = msg.Respond(nil) })
	if err != nil {
		return func(bool) {}
	}
	left := make(chan bool, 1)
	// The caller does not wait for this: without a ticket, a retry only costs what it would without rejoin.
	s.conn.Go(func() {
		seq, _ := s.conn.Put(s.conn.Context(), jet.Briefly, ticketSubject(scope, format.SnapshotOf(run).Start.Fingerprint), format.MustJSON(t))
		select {
		case answered := <-left:
			if answered {
				_ = s.conn.Remove(s.conn.Context(), jet.Briefly, format.ThreadStream, seq)
				stop()
			}
		case <-s.conn.Context().Done():
		}
	})
	var first sync.Once
	return func(answered bool) {
		first.Do(func() {
			if left <- answered; !answered {
				stop()
			}
		})
	}
}

// Abandoned returns the run of an earlier try of this start, whose caller left without an answer.
// It is nil if there is none, or if that run failed. Of several retries, each gets another run.
func (s *Store) Abandoned(ctx context.Context, scope format.Scope, st Start, try int) (*format.Run, error) {
	subject := ticketSubject(scope, s.keys[0].Fingerprint(st.digest()))
	// The newest ticket is the likeliest. After it come the others, from the oldest.
	q, newest := jet.Query{Last: subject}, uint64(0)
	for range maxTickets {
		msg, err := s.conn.Get(ctx, jet.Briefly, format.ThreadStream, q)
		if err != nil || msg == nil || msg.Seq == newest {
			return nil, err
		}
		if q = (jet.Query{Seq: msg.Seq + 1, Next: subject}); newest == 0 {
			q.Seq, newest = 1, msg.Seq
		}
		var t ticket
		if json.Unmarshal(msg.Data, &t) != nil || t.Try >= try || !s.take(ctx, t, msg.Seq, msg.Seq == newest) {
			continue
		}
		run, _, err := s.runs.Load(ctx, scope, s.runs.Ref(scope.Tenant, t.Run))
		switch {
		case errors.Is(err, jet.ErrUnavailable):
			return nil, err
		case err != nil || run.End != nil && time.Since(run.EndedAt) > retryWindow:
		case run.Status == format.Failed:
			return nil, nil
		default:
			return run.Public(), nil
		}
	}
	return nil, nil
}

// take removes a ticket whose holder has gone. Only one removal of a message succeeds.
func (s *Store) take(ctx context.Context, t ticket, seq uint64, graceful bool) bool {
	waits := func() bool {
		return (t.Until.IsZero() || time.Now().Before(t.Until)) && s.conn.Answers(ctx, t.holderSubject(), nil)
	}
	if waits() && (!graceful || jet.Sleep(ctx, closeGrace) != nil || waits()) {
		return false
	}
	_, err := s.conn.Call(ctx, jet.Once, "STREAM.MSG.DELETE."+format.ThreadStream, map[string]any{"seq": seq, "no_erase": true})
	return err == nil
}
