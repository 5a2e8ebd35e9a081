package producer

// What the earlier attempts at a proxied run left.

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// salvage ends an interrupted run unless it is safe to send its request again.
func (x *proxy) salvage(ctx context.Context, run *streams.Run, p streams.Progress) (*streams.End, error) {
	head, err := x.store.Head(ctx, run)
	if err != nil {
		return nil, err
	}
	if head != nil && refuses(head.Status) {
		return refusal(head), nil
	}
	if head != nil && head.Dialect != "" {
		dialect := wire.Dialect(head.Dialect)
		decoder := wire.NewDecoder(dialect, wire.DecodeExpectation(run.Expect), http.Header{"Content-Type": {dialect.ContentType()}}, 0)
		if err := x.recall(ctx, run, decoder); err != nil {
			return nil, err
		}
		if decoder.Failed() || decoder.Stage() == wire.Over {
			return new(outcome(reason(decoder.Close(wire.ErrTruncated, nil)), streams.BackendError)), nil
		}
	}
	if x.resumes(p) {
		return nil, nil
	}
	return fail(streams.ProducerLost, "the run's producer was lost, and backend %q gave nothing to resume from, so the request was not sent again", x.Name), nil
}

// recall shows the decoder the run's stored events, since whether an answer is whole depends on all of them.
func (x *proxy) recall(ctx context.Context, run *streams.Run, decoder *wire.Decoder) error {
	r, err := x.store.Read(ctx, streams.Scope{Tenant: run.Tenant}, run.ID, streams.Cursor{})
	if err != nil {
		return err
	}
	defer r.Close()
	for rec, err := range r.History(ctx) {
		if err != nil {
			return err
		}
		for id, event := range rec.Events() {
			if !r.Void(id) {
				decoder.Recall(wire.Event{Name: event.Name, Data: event.Data})
			}
		}
	}
	return nil
}

// outlastingOutages repeats a read of the store, because an outage must not fail a run.
func outlastingOutages(ctx context.Context, read func() error) error {
	for {
		if err := read(); !errors.Is(err, streams.ErrUnavailable) || ctx.Err() != nil {
			return err
		}
		time.Sleep(100 * time.Millisecond)
	}
}
