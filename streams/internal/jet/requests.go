package jet

// The JetStream requests that the rest of the package is built from. They go
// to the API directly, because nats.go prefers direct gets, which a stale
// follower may answer: "not found" and "this is the last" need the leader.

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Header is the one header of ours on a stored message.
const Header = "Rejoin"

// Message is a stored message.
type Message struct {
	Subject string    `json:"subject"`
	Seq     uint64    `json:"seq"`
	Header  []byte    `json:"hdrs"`
	Data    []byte    `json:"data"`
	Time    time.Time `json:"time"`
}

func (m *Message) State() string {
	_, value, _ := bytes.Cut(m.Header, []byte("\n"+Header+": "))
	value, _, _ = bytes.Cut(value, []byte("\r"))
	return string(value)
}

// Query picks a message: by Seq, the Last on a subject, or the Next on a subject from Seq on.
type Query struct {
	Seq  uint64 `json:"seq,omitempty"`
	Last string `json:"last_by_subj,omitempty"`
	Next string `json:"next_by_subj,omitempty"`
}

// apiReply has the parts that we use of any API reply.
type apiReply struct {
	Error   *jetstream.APIError `json:"error"`
	Message *Message            `json:"message"`
	Seq     uint64              `json:"seq"`
}

func decodeReply(msg *nats.Msg) (*apiReply, error) {
	reply := new(apiReply)
	if err := json.Unmarshal(msg.Data, reply); err != nil {
		return nil, fmt.Errorf("%w: unreadable reply: %w", ErrUnavailable, err)
	}
	if reply.Error != nil {
		return nil, reply.Error
	}
	return reply, nil
}

// request makes one try at an API call.
func (c *Conn) request(ctx context.Context, call string, body any) (*nats.Msg, error) {
	var data []byte
	if body != nil { // some calls refuse any payload, even null
		data, _ = json.Marshal(body) // only our own types come here
	}
	ctx, cancel := context.WithTimeout(ctx, 2*TryTimeout)
	defer cancel()
	return c.NC.RequestWithContext(ctx, "$JS.API."+call, data)
}

// Call makes an API call, waiting for its turn among the lookups.
func (c *Conn) Call(ctx context.Context, p Policy, call string, body any) (reply *apiReply, err error) {
	err = c.Retry(ctx, p, func(ctx context.Context) error {
		select {
		case c.lookups <- struct{}{}:
			defer func() { <-c.lookups }()
		case <-ctx.Done():
			return ctx.Err()
		}
		msg, err := c.request(ctx, call, body)
		if err == nil {
			reply, err = decodeReply(msg)
		}
		return err
	})
	return reply, err
}

// Get asks the stream's leader for a message. It is nil if there is none.
func (c *Conn) Get(ctx context.Context, p Policy, stream string, q Query) (*Message, error) {
	reply, err := c.Call(ctx, p, "STREAM.MSG.GET."+stream, q)
	if ErrorCode(err) == codeNoMessage {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return reply.Message, nil
}

// StreamInfo makes one try. With a filter, it counts the messages of each matching subject.
func (c *Conn) StreamInfo(ctx context.Context, stream, filter string) (*jetstream.StreamInfo, error) {
	msg, err := c.request(ctx, "STREAM.INFO."+stream, struct {
		Filter string `json:"subjects_filter,omitempty"`
	}{filter})
	if errors.Is(err, nats.ErrNoResponders) && !c.Clustered() {
		return nil, &jetstream.APIError{Code: 503, ErrorCode: CodeNotEnabled, Description: "nothing answers the JetStream API"}
	}
	if err != nil {
		return nil, err
	}
	var reply struct {
		Error *jetstream.APIError `json:"error"`
		jetstream.StreamInfo
	}
	if err := json.Unmarshal(msg.Data, &reply); err != nil {
		return nil, err
	}
	if reply.Error != nil {
		return nil, reply.Error
	}
	return &reply.StreamInfo, nil
}

func (c *Conn) Clustered() bool { return c.NC.ConnectedClusterName() != "" }

// Remove deletes one message. One that is gone already is no error.
func (c *Conn) Remove(ctx context.Context, p Policy, stream string, seq uint64) error {
	if seq == 0 {
		return nil
	}
	return c.Retry(ctx, p, func(ctx context.Context) error {
		msg, err := c.request(ctx, "STREAM.MSG.DELETE."+stream, map[string]any{"seq": seq, "no_erase": true})
		if err != nil {
			return err
		}
		if _, err = decodeReply(msg); err != nil {
			// The server has several ways to say that the message is gone, so ask.
			if left, askErr := c.Get(ctx, Once, stream, Query{Seq: seq}); askErr == nil && left == nil {
				return nil
			}
		}
		return err
	})
}

// Purge deletes a subject's messages before a sequence, or all of them for 0.
func (c *Conn) Purge(ctx context.Context, p Policy, stream, subject string, before uint64) error {
	_, err := c.Call(ctx, p, "STREAM.PURGE."+stream, map[string]any{"filter": subject, "seq": before})
	return err
}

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

// Put stores data at least once. Whoever reads it must tolerate a copy at another sequence.
func (c *Conn) Put(ctx context.Context, p Policy, subject string, data []byte) (seq uint64, err error) {
	err = c.Retry(ctx, p, func(ctx context.Context) error {
		seq, err = c.Publish(ctx, &nats.Msg{Subject: subject, Data: data})
		return err
	})
	return seq, err
}

// PutAfter stores a message exactly once, straight after sequence last of its
// subject, or fails with errFenced. Its state must be unique to this writer:
// that is how it knows its own message when an ack was lost.
func (c *Conn) PutAfter(ctx context.Context, p Policy, stream, subject string, last uint64, state string, data []byte) (seq uint64, err error) {
	msg := &nats.Msg{Subject: subject, Data: data, Header: nats.Header{
		Header:                              {state},
		jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(last, 10)},
	}}
	// While a stream has a former leader too, that one may refuse what the real one stores.
	unsure, d := c.Replicated.Load(), Recheck{Conn: c, Stream: stream}
	err = c.Retry(ctx, p, func(ctx context.Context) error {
		seq, err = c.Publish(ctx, msg)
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
		next, err := c.Get(ctx, Once, stream, Query{Seq: last + 1, Next: subject})
		switch {
		case err != nil:
			return err
		case next != nil && next.State() == state:
			seq = next.Seq
			return nil
		case next != nil || d.Stands():
			return ErrFenced
		}
		// Refused, yet nothing came after ours: the subject was deleted, or the answers are stale.
		if err := d.Wait(ctx, Once); err != nil {
			return err
		}
		return fmt.Errorf("%w: a former leader may have answered", ErrUnavailable)
	})
	return seq, err
}

// GetDirect is Get from any replica of a stream that allows it. It spares the base64,
// but may be stale. It is nil if there is no such message, or no answer.
func (c *Conn) GetDirect(ctx context.Context, stream string, q Query) *Message {
	reply, err := c.request(ctx, "DIRECT.GET."+stream, q)
	if err != nil {
		return nil
	}
	seq, err := strconv.ParseUint(reply.Header.Get(jetstream.SequenceHeader), 10, 64)
	if err != nil {
		return nil
	}
	return &Message{Subject: reply.Header.Get(jetstream.SubjectHeader), Seq: seq, Data: reply.Data, Header: []byte("\n" + Header + ": " + reply.Header.Get(Header))}
}
