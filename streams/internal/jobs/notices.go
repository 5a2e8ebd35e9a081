package jobs

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

const (
	noticeLease   = 30 * time.Second
	noticeWorkers = 32
)

// Notice says that a run has ended.
type Notice struct {
	// ID is the same each time that this end is told.
	ID     string          `json:"id"`
	Tenant string          `json:"tenant"`
	RunID  string          `json:"run_id"`
	Run    json.RawMessage `json:"run"`
	At     time.Time       `json:"at"`
	// Delivery counts from 1.
	Delivery int `json:"-"`
}

// notify queues a notice. The stream keeps it only if someone has subscribed.
func (js *Jobs) notify(ctx context.Context, run *format.Snapshot) error {
	id := sha256.Sum256(fmt.Appendf(nil, "%s %s", run.Ref.Subject, run.Last.ID()))
	_, err := js.conn.Put(ctx, jet.Briefly, format.NoticeSubject, "", format.MustJSON(Notice{
		ID: fmt.Sprintf("msg_%x", id[:16]), Tenant: run.Tenant, RunID: run.ID, Run: format.MustJSON(run.Public()), At: run.EndedAt.UTC(),
	}))
	return err
}

// DropNotices removes the waiting notices of the runs with these ids, and of any other run in the scope, and in the thread if that is given.
func (js *Jobs) DropNotices(ctx context.Context, scope format.Scope, thread string, ids map[string]bool) error {
	meant := func(msg *jet.Message) bool {
		var notice Notice
		var run struct{ User, Thread string }
		if json.Unmarshal(msg.Data, &notice) != nil || notice.Tenant != scope.Tenant || json.Unmarshal(notice.Run, &run) != nil {
			return false
		}
		// A notice of format 1 names no user.
		return (format.Sees(scope, run.User) || run.User == "" && ids[notice.RunID]) && (thread == "" || thread == run.Thread)
	}
	for at, until := uint64(1), time.Now().Add(time.Minute); ; { // later ones, even by another clock, are of later runs
		msg, err := js.conn.Get(ctx, jet.Briefly, format.NoticeStream, jet.Query{Seq: at, Next: format.NoticeSubject})
		if err != nil || msg == nil || msg.Time.After(until) {
			return err
		}
		if at = msg.Seq + 1; meant(msg) {
			if err := js.conn.Remove(ctx, jet.Briefly, format.NoticeStream, jet.Query{Seq: msg.Seq}, meant); err != nil {
				return err
			}
		}
	}
}

// SubscribeNotices has a notice kept for every run that ends from now on, in any process.
func (js *Jobs) SubscribeNotices(ctx context.Context) error {
	_, err := js.noticeConsumer(ctx)
	return err
}

func (js *Jobs) noticeConsumer(ctx context.Context) (consumer jetstream.Consumer, err error) {
	err = js.conn.Retry(ctx, jet.Briefly, func(ctx context.Context) error {
		consumer, err = js.conn.JS.CreateOrUpdateConsumer(ctx, format.NoticeStream, jetstream.ConsumerConfig{
			Durable: "webhook", AckPolicy: jetstream.AckExplicitPolicy, AckWait: noticeLease,
			// A notice that waits for its next try counts as pending, so any limit would hold the others up.
			MaxAckPending: -1, MaxDeliver: -1, InactiveThreshold: layout.NoticeAge,
		})
		return err
	})
	return consumer, err
}

// Notices hands notices to handle until ctx ends. handle returns 0, or when to try again.
func (js *Jobs) Notices(ctx context.Context, handle func(context.Context, Notice) (retryAfter time.Duration)) error {
	var (
		working  sync.WaitGroup
		consumer jetstream.Consumer
		slots    = make(chan struct{}, noticeWorkers)
	)
	defer working.Wait()
	pull := func() (err error) {
		if consumer == nil {
			if consumer, err = js.noticeConsumer(ctx); err != nil {
				return err
			}
		}
		slots <- struct{}{} // wait for room
		<-slots
		term := js.term(ctx, format.NoticeStream)
		batch, err := consumer.Fetch(noticeWorkers-len(slots), jetstream.FetchMaxWait(fetchWait))
		if err != nil {
			return err
		}
		for msg := range batch.Messages() {
			slots <- struct{}{}
			working.Go(func() {
				defer func() { <-slots }()
				js.deliverNotice(ctx, term, msg, handle)
			})
		}
		return batch.Error()
	}
	for ctx.Err() == nil {
		if js.conn.NC.IsClosed() {
			return fmt.Errorf("%w: the store is closed", jet.ErrUnavailable)
		}
		if err := pull(); err != nil {
			consumer = nil
			_ = jet.Sleep(ctx, fetchWait)
		}
	}
	return nil
}

// deliverNotice ignores lost acks: the notice then comes again, which at least once allows.
func (js *Jobs) deliverNotice(ctx context.Context, term uint64, msg jetstream.Msg, handle func(context.Context, Notice) time.Duration) {
	var notice Notice
	meta, err := msg.Metadata()
	if err != nil || json.Unmarshal(msg.Data(), &notice) != nil {
		_ = msg.Term()
		return
	}
	if ctx.Err() != nil {
		_ = msg.Nak()
		return
	}
	notice.Delivery = int(meta.NumDelivered)
	if wait := handle(ctx, notice); wait > 0 {
		_ = msg.NakWithDelay(wait)
	} else {
		js.ack(ctx, format.NoticeStream, term, msg)
	}
}
