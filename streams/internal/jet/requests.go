package jet

// The JetStream requests that the rest of the package is built from. They go
// to the API directly, because nats.go prefers direct gets, which a stale
// follower may answer: "not found" and "this is the last" need the leader.

import (
	"bytes"
	"context"
	"encoding/json"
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

// State is the value of [Header].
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
	// Large says that the message may be over 160 KiB.
	Large bool `json:"-"`
}

// request makes one try at an API call.
func (c *Conn) request(ctx context.Context, call string, body any) (*nats.Msg, error) {
	var data []byte
	if body != nil { // some calls refuse any payload, even null
		data, _ = json.Marshal(body) // only our own types come here
	}
	ctx, cancel := context.WithTimeout(ctx, 2*TryTimeout)
	defer cancel()
	return c.NC.RequestWithContext(ctx, c.api+"."+call, data)
}

// call makes an API call, waiting for its turn among the lookups.
func (c *Conn) call(ctx context.Context, p Policy, call string, body any) (reply *apiReply, err error) {
	lookups := c.lookups
	if q, _ := body.(Query); q.Large {
		lookups = c.largeLookups
	}
	err = c.Retry(ctx, p, func(try context.Context) error {
		select {
		case lookups <- struct{}{}:
		default:
			// The wait is no part of the try, or a crowd would lose its places and come again.
			deadline, _ := try.Deadline()
			limit := time.Until(deadline)
			select {
			case lookups <- struct{}{}:
			case <-time.After(maxLookupWait):
				return context.DeadlineExceeded
			case <-ctx.Done():
				return ctx.Err()
			}
			var cancel context.CancelFunc
			try, cancel = context.WithTimeout(ctx, limit)
			defer cancel()
		}
		defer func() { <-lookups }()
		msg, err := c.request(try, call, body)
		if err == nil {
			reply, err = decodeReply(msg)
		}
		return err
	})
	return reply, err
}

// Crowded reports whether a lookup would have to wait.
func (c *Conn) Crowded() bool { return len(c.lookups) == cap(c.lookups) }

// Get asks the stream's leader for a message. It is nil if there is none.
func (c *Conn) Get(ctx context.Context, p Policy, stream string, q Query) (*Message, error) {
	reply, err := c.call(ctx, p, "STREAM.MSG.GET."+stream, q)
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

// State is the state in [Conn.StreamInfo], under a policy.
func (c *Conn) State(ctx context.Context, p Policy, stream, filter string) (state jetstream.StreamState, err error) {
	err = c.Retry(ctx, p, func(ctx context.Context) error {
		info, err := c.StreamInfo(ctx, stream, filter)
		if err == nil {
			state = info.State
		}
		return err
	})
	return state, err
}

// Count asks the leader how many messages there are on the subjects that match filter.
func (c *Conn) Count(ctx context.Context, p Policy, stream, filter string) (count uint64, err error) {
	state, err := c.State(ctx, p, stream, filter)
	for _, n := range state.Subjects {
		count += n
	}
	return count, err
}

// HasConsumer reports whether a stream has a consumer of this name.
func (c *Conn) HasConsumer(ctx context.Context, stream, name string) (bool, error) {
	_, err := c.call(ctx, Briefly, "CONSUMER.INFO."+stream+"."+name, nil)
	if ErrorCode(err) == codeNoConsumer {
		return false, nil
	}
	return err == nil, err
}

// Delete makes one try at deleting a message. Of several callers, only one succeeds.
func (c *Conn) Delete(ctx context.Context, stream string, seq uint64) error {
	msg, err := c.request(ctx, "STREAM.MSG.DELETE."+stream, map[string]any{"seq": seq, "no_erase": true})
	if err == nil {
		_, err = decodeReply(msg)
	}
	return err
}

// Remove deletes the message at q.Seq, if there is one and it is the one that is meant.
// A stream that has lost its latest messages gives their sequences out again.
func (c *Conn) Remove(ctx context.Context, p Policy, stream string, q Query, meant func(*Message) bool) error {
	if q.Seq == 0 {
		return nil
	}
	return c.Retry(ctx, p, func(ctx context.Context) (failure error) {
		// The server has several ways to say that the message has just gone, so a failure has us look again.
		for range 2 {
			if msg, err := c.Get(ctx, Once, stream, q); err != nil || msg == nil || !meant(msg) {
				return err
			}
			if failure = c.Delete(ctx, stream, q.Seq); failure == nil {
				break
			}
		}
		return failure
	})
}

// Purge deletes a subject's messages before a sequence, or all of them for 0, and reports whether there were any.
func (c *Conn) Purge(ctx context.Context, p Policy, stream, subject string, before uint64) (purged bool, err error) {
	reply, err := c.call(ctx, p, "STREAM.PURGE."+stream, map[string]any{"filter": subject, "seq": before})
	return err == nil && reply.Purged > 0, err
}

// GetDirect is Get from any replica of a stream that allows it. It spares the base64,
// but may be stale. It is nil if there is no such message, or no answer.
func (c *Conn) GetDirect(ctx context.Context, stream string, q Query) *Message {
	select {
	case c.directGets <- struct{}{}:
		defer func() { <-c.directGets }()
	case <-ctx.Done():
		return nil
	}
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

// Fetch is Find for a message that never changes, and may be large. It is nil unless it is the one that is meant.
func (c *Conn) Fetch(ctx context.Context, p Policy, stream string, seq uint64, meant func(*Message) bool) (*Message, error) {
	q := Query{Seq: seq, Large: true}
	if msg := c.GetDirect(ctx, stream, q); msg != nil && meant(msg) {
		return msg, nil
	}
	msg, err := c.Find(ctx, p, stream, q)
	if msg == nil || !meant(msg) {
		return nil, err
	}
	return msg, nil
}
