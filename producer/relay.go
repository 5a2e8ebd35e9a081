package producer

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

const (
	readSize     = 8 << 10
	maxErrorBody = 256 << 10
	// headWait is how long a head waits for the first events, to be stored with them.
	headWait = 2 * time.Millisecond
	// lingerAfterEnd is how long a backend may keep its connection once its end marker has come.
	lingerAfterEnd = time.Second
	// lingerAfterError is how long it may be silent after an error that ends its answer.
	lingerAfterError = 10 * time.Second
)

var errHandover = fmt.Errorf("%w: the backend asked to be called again", wire.ErrTruncated)

// relay copies one backend response into its run.
type relay struct {
	*proxy
	run    *Run
	hangUp func()
	head   *streams.Head // the latest written, by this attempt or an earlier one
	reply  *streams.Head // this attempt's

	decoder      *wire.Decoder
	repeats      int // events to come that an earlier attempt stored
	unresumable  bool
	resumeProven bool
}

func (r *relay) copy(resp *http.Response) error {
	body, err := decompress(resp)
	if err != nil {
		return err
	}
	w := r.run.writer
	r.reply = &streams.Head{Status: resp.StatusCode, Header: r.relayed(resp)}
	if refuses(resp.StatusCode) {
		r.reply.Body, _ = io.ReadAll(io.LimitReader(body, maxErrorBody)) // the status tells enough without it
		return r.refuse()
	}

	dialect, expect := r.dialect, wire.DecodeExpectation(w.Run().Expect)
	// Any other status says that the body is not the answer: there is none yet, or this is a part of a file.
	expect.Passive = expect.Passive || resp.StatusCode > http.StatusCreated
	// A response that continues another begins in the middle, where there is nothing to detect.
	continues := r.head != nil && r.head.Dialect != "" && w.Run().Events > 0
	if continues {
		dialect = wire.Dialect(r.head.Dialect)
	}
	if r.Recovery == recoverLastEventID && r.run.progress.BackendID != "" {
		r.repeats = r.run.progress.Since
	}
	err = outlastingOutages(w.Context(), func() error {
		if r.decoder = wire.NewDecoder(dialect, expect, resp.Header, int(w.Limits().MaxEventSize)); !continues {
			return nil
		}
		return r.recall(w.Context(), w.Run(), r.decoder)
	})
	if err == nil && r.head == nil && r.decoder.Labelled() {
		err = r.storeHead()
		defer time.AfterFunc(headWait, w.Send).Stop()
	}
	if err != nil {
		return err
	}
	verdict := r.read(body)
	r.run.producer.tokens.add(r.Name, r.run.Tenant(), r.decoder.Usage())
	if errors.Is(verdict, errHandover) { // an error that the backend has reported stands
		verdict = r.decoder.Close(verdict, r.emit)
	}
	err = reason(verdict)
	if f, ok := errors.AsType[*failure](err); ok && f.end.Reason == streams.Truncated {
		if errors.Is(verdict, errHandover) && !r.unresumable {
			return &interruption{*f, backendHandedOver}
		}
		return &interruption{*f, backendLost}
	}
	return err
}

// refuse ends the run with r.reply, which is not an answer.
func (r *relay) refuse() error {
	end := refusal(r.reply)
	if end.Refused = r.head == nil; end.Refused { // else readers have an earlier 200
		if err := r.run.writer.Head(*r.reply); err != nil {
			return err
		}
	}
	return &failure{end}
}

// storeHead stores the head if there is none yet, or if more is known of the dialect.
func (r *relay) storeHead() error {
	dialect := string(r.decoder.Dialect())
	if r.head == nil {
		r.head = r.reply
	} else if dialect == r.head.Dialect {
		return nil
	}
	r.head.Dialect = dialect
	return r.run.writer.AppendHead(*r.head)
}

func (r *relay) read(body io.Reader) error {
	buf, emit := make([]byte, readSize), r.emit
	w, memory := r.run.writer, r.run.memory
	gauge := fair.Gauge{Hold: &memory.Hold, Base: runCost, Flush: w.Flush, Grow: func(n int64) error { return memory.grow(w.Context(), n) }}
	var linger *time.Timer
	for over := false; ; {
		n, readErr := body.Read(buf)
		if linger != nil && !over {
			linger.Stop() // waiting for the store is not the backend's silence
		}
		if err := r.feed(buf[:n], emit, &gauge); err != nil {
			return err
		}
		if readErr != nil {
			return r.close(readErr)
		}
		w.Pace()
		wait := r.linger()
		if wait == 0 || over {
			continue
		}
		if over = r.decoder.Stage() == wire.Over; linger == nil {
			linger = time.AfterFunc(wait, r.hangUp)
			defer linger.Stop()
		}
		linger.Reset(wait)
	}
}

func (r *relay) feed(p []byte, emit func(wire.Event) error, gauge *fair.Gauge) error {
	before := r.decoder.Held()
	if err := gauge.Set(before + len(p)); err != nil {
		return err
	}
	if err := r.decoder.Feed(p, emit); err != nil {
		return err
	}
	held := r.decoder.Held()
	if memory := r.run.memory; memory.overdrawn && held <= max(before, readSize) { // no large event is growing
		if err := gauge.Flush(); err != nil {
			return err
		}
		memory.repay()
	}
	return gauge.Set(held)
}

// linger is how long the backend may now be silent before we hang up, or 0 to leave that to the run's limits.
func (r *relay) linger() time.Duration {
	// Short of the idle limit, by enough for a busy process, so that the run ends with the backend's error and not as stalled.
	idle := r.run.writer.Limits().IdleTimeout
	longest := idle - max(idle/10, min(idle/2, 5*time.Second))
	switch stage := r.decoder.Stage(); {
	case stage == wire.Over:
		return min(lingerAfterEnd, longest)
	case stage == wire.Failing:
		return min(lingerAfterError, longest)
	case r.decoder.Failed():
		return longest
	}
	return 0
}

func (r *relay) close(readErr error) error {
	var cut error
	if !errors.Is(readErr, io.EOF) {
		cut = fmt.Errorf("%w: the connection to backend %q broke: %w", wire.ErrTruncated, r.Name, readErr)
	}
	verdict := r.decoder.Close(cut, r.emit)
	if r.head == nil { // the body was empty
		if err := r.storeHead(); err != nil {
			return err
		}
	}
	return verdict
}

func (r *relay) emit(e wire.Event) error {
	if e.Name == wire.CheckpointEvent {
		return r.checkpoint(e)
	}
	if e.Name == wire.HandoverEvent {
		if err := r.checkpoint(e); err != nil {
			return err
		}
		if r.unresumable {
			return fmt.Errorf("%w, but the request's body is no JSON object, so it cannot take a checkpoint", errHandover)
		}
		return errHandover
	}
	if err := r.storeHead(); err != nil {
		return err
	}
	if r.repeats > 0 && e.ID == "" {
		r.repeats--
		return nil
	}
	if r.repeats = 0; r.Recovery != recoverLastEventID {
		e.ID = ""
	}
	if p := &r.run.progress; e.ID != "" {
		p.BackendID, p.Since = e.ID, 0
	} else {
		p.Since++
	}
	return r.run.writer.Append(streams.Event{Name: e.Name, Data: e.Data}, e.ID)
}

func (r *relay) checkpoint(e wire.Event) error {
	data := e.Data
	if !json.Valid(data) {
		return fmt.Errorf("backend %q sent a %s event whose data is not JSON", r.Name, e.Name)
	}
	if r.Recovery == recoverLastEventID || r.decoder.Stage() >= wire.Failing {
		return nil
	}
	if !r.resumeProven {
		// A checkpoint goes back in the request's body, so it is of no use if that is not a JSON object.
		ctx := r.run.writer.Context()
		memory := r.run.memory
		defer memory.Force(memory.Size())
		err := memory.grow(ctx, memory.Size()+3*r.run.stored.RequestSize)
		if err != nil {
			return err
		}
		stored, err := r.run.request(ctx)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		req, decodeErr := wire.DecodeRequest(stored)
		_, insertErr := withCheckpoint(req.Body, data)
		// If the request is lost, that is for a takeover to tell.
		r.resumeProven, r.unresumable = true, err == nil && cmp.Or(decodeErr, insertErr) != nil
	}
	if r.unresumable {
		return nil
	}
	r.run.progress.Checkpointed = true
	return r.run.save(data)
}

// reason turns the decoder's verdict into the run's end.
func reason(verdict error) error {
	if reported, ok := errors.AsType[*wire.BackendError](verdict); ok {
		end := fail(streams.BackendError, "%s", reported.Message)
		end.Told = reported.Told
		return &failure{end}
	}
	switch {
	case errors.Is(verdict, wire.ErrTruncated):
		end := fail(streams.Truncated, "%v", verdict)
		end.Told = errors.Is(verdict, wire.ErrResumable)
		return &failure{end}
	case errors.Is(verdict, wire.ErrTooLarge):
		return &failure{fail(streams.EventTooLarge, "%v (--max-event-size)", verdict)}
	}
	return verdict
}
