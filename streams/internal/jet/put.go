package jet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Publish makes one try at storing msg, and returns its sequence.
func (c *Conn) Publish(ctx context.Context, msg *nats.Msg) (uint64, error) {
	if size := int64(len(msg.Data)); size > 4096 {
		if err := c.appendBytes.Acquire(ctx, size); err != nil {
			return 0, err
		}
		defer c.appendBytes.Release(size)
	}
	ack, err := c.NC.RequestMsgWithContext(ctx, msg)
	if err != nil {
		return 0, err
	}
	// A plain ack ends in its sequence. Decoding it as JSON would cost more than the rest of an append.
	if _, digits, ok := bytes.Cut(ack.Data, []byte(`"seq":`)); ok && bytes.HasPrefix(ack.Data, []byte(`{"stream":`)) {
		if seq, err := strconv.ParseUint(string(bytes.TrimSuffix(digits, []byte("}"))), 10, 64); err == nil {
			return seq, nil
		}
	}
	reply, err := decodeReply(ack)
	if api, ok := errors.AsType[*jetstream.APIError](err); ok && refusedForRoom(api) {
		return 0, fmt.Errorf("%w (%s); raise --max-store, lower --retention or delete runs", ErrFull, api.Description)
	}
	if err != nil {
		return 0, err
	}
	return reply.Seq, nil
}

// Put stores data at least once, with a state if one is given. Whoever reads it must tolerate a copy at another sequence.
func (c *Conn) Put(ctx context.Context, p Policy, subject, state string, data []byte) (seq uint64, err error) {
	msg := &nats.Msg{Subject: subject, Data: data}
	if state != "" {
		msg.Header = nats.Header{Header: {state}}
	}
	err = c.Retry(ctx, p, func(ctx context.Context) error {
		seq, err = c.Publish(ctx, msg)
		return err
	})
	return seq, err
}

// Fenced is a message that may be stored only straight after sequence After of its subject.
type Fenced struct {
	Stream, Subject string
	After           uint64
	Data            []byte
}

// Always gives [Conn.PutAfter] the same state in each try.
func Always(state string) func(context.Context) (string, error) {
	return func(context.Context) (string, error) { return state, nil }
}

// PutAfter stores a message exactly once, or fails with [ErrFenced]. It returns the state that was stored.
//
// stateOf gives the header for each try. It must be unique to this writer: that is how the writer knows its own message when an ack was lost.
func (c *Conn) PutAfter(ctx context.Context, p Policy, m Fenced, stateOf func(context.Context) (string, error)) (seq uint64, state string, err error) {
	tried := make([]string, 0, 1)
	// While a stream has a former leader too, that one may refuse what the real one stores.
	unsure, recheck := c.Replicated.Load(), c.Recheck(m.Stream)
	err = c.Retry(ctx, p, func(ctx context.Context) error {
		if state, err = stateOf(ctx); err != nil {
			return err
		}
		if !slices.Contains(tried, state) {
			tried = append(tried, state)
		}
		seq, err = c.Publish(ctx, &nats.Msg{Subject: m.Subject, Data: m.Data, Header: nats.Header{
			Header:                              {state},
			jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(m.After, 10)},
		}})
		if err == nil {
			return nil
		}
		if ErrorCode(err) != codeWrongSequence {
			unsure = unsure || ErrorCode(err) != codeWriteInFlight
			return err
		}
		if !unsure {
			return ErrFenced
		}
		next, err := c.Get(ctx, Once, m.Stream, Query{Seq: m.After + 1, Next: m.Subject})
		switch {
		case err != nil:
			return err
		case next != nil && slices.Contains(tried, next.State()):
			seq, state = next.Seq, next.State()
			return nil
		case next != nil || recheck.Stands():
			return ErrFenced
		}
		// Refused, yet nothing came after ours: the subject was deleted, or the answers are stale.
		if err := recheck.Wait(ctx, Once); err != nil {
			return err
		}
		return fmt.Errorf("%w: a former leader may have answered", ErrUnavailable)
	})
	return seq, state, err
}
