package catalog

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

func ticketPrefix(scope format.Scope) string {
	return "rejoin.thread." + format.Token(scope.Tenant) + "." + format.Token(scope.User) + "."
}

func ticketSubject(scope format.Scope, fingerprint []byte) string {
	return ticketPrefix(scope) + hex.EncodeToString(fingerprint)
}

// DropTickets removes a user's tickets.
func (c *Catalog) DropTickets(ctx context.Context, scope format.Scope) error {
	_, err := c.conn.Purge(ctx, jet.Briefly, format.ThreadStream, ticketPrefix(scope)+"*", 0)
	return err
}

func (t ticket) holderSubject() string { return "rejoin.caller." + t.Holder }

// Await leaves a ticket for a run, and answers for it until leave, or until the given time if that is set.
func (c *Catalog) Await(scope format.Scope, run *format.Run, try int, until time.Time) (leave func(answered bool)) {
	t := ticket{Run: run.ID, Try: try, Holder: format.WriterID() + format.WriterID(), Until: until}
	stop, err := c.conn.Listen(t.holderSubject(), func(msg *nats.Msg) { _ = msg.Respond(nil) })
	if err != nil {
		return func(bool) {}
	}
	left := make(chan bool, 1)
	// The caller does not wait for this: without a ticket, a retry only costs what it would without rejoin.
	c.conn.Go(func() {
		seq, _ := c.conn.Put(c.conn.Context(), jet.Briefly, ticketSubject(scope, format.SnapshotOf(run).Start.Fingerprint), t.Holder, format.MustJSON(t))
		select {
		case answered := <-left:
			if answered {
				_ = c.conn.Remove(c.conn.Context(), jet.Briefly, format.ThreadStream, jet.Query{Seq: seq}, func(msg *jet.Message) bool { return msg.State() == t.Holder })
				stop()
			}
		case <-c.conn.Context().Done():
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

// Abandoned takes a ticket of an earlier try whose caller has gone, and returns its run, if that has not failed.
func (c *Catalog) Abandoned(ctx context.Context, scope format.Scope, fingerprint []byte, try int) (*format.Run, error) {
	subject := ticketSubject(scope, fingerprint)
	// The newest ticket is the likeliest. After it come the others, from the oldest.
	q, newest := jet.Query{Last: subject}, uint64(0)
	for range maxTickets {
		msg, err := c.conn.Get(ctx, jet.Briefly, format.ThreadStream, q)
		if err != nil || msg == nil || msg.Seq == newest {
			return nil, err
		}
		if q = (jet.Query{Seq: msg.Seq + 1, Next: subject}); newest == 0 {
			q.Seq, newest = 1, msg.Seq
		}
		var t ticket
		if json.Unmarshal(msg.Data, &t) != nil || t.Try >= try || !c.take(ctx, t, msg.Seq, msg.Seq == newest) {
			continue
		}
		run, _, err := c.runs.Load(ctx, scope, c.runs.Ref(scope.Tenant, t.Run))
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
func (c *Catalog) take(ctx context.Context, t ticket, seq uint64, graceful bool) bool {
	waits := func() bool {
		return (t.Until.IsZero() || time.Now().Before(t.Until)) && c.conn.Answers(ctx, t.holderSubject(), nil)
	}
	if waits() && (!graceful || jet.Sleep(ctx, closeGrace) != nil || waits()) {
		return false
	}
	return c.conn.Delete(ctx, format.ThreadStream, seq) == nil
}
