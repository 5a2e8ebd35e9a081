// Package answers reads a run's answer from its events, for the routes and the webhook that give it whole.
package answers

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// ErrTooLarge means that the answer is over the size that the caller allows.
var ErrTooLarge = errors.New("the answer is too large")

var errNoRoom = errors.New("no memory for the message")

const (
	// A message takes up to copies times its size while it grows. Memory is asked for in steps of at least minStep.
	copies, minStep = 3, 64 << 10
	// pageRoom must be left over, or readers of messages could take all the memory and have none for their next records.
	pageRoom = 5 << 20
)

// Room is the memory for one message.
type Room struct {
	Hold *fair.Hold
	// Most is the largest that the hold may get, and Wait how long it may wait for memory.
	Most int64
	Wait time.Duration
}

// Read returns the pieces of the JSON of r's history, with rewinds applied.
func Read(ctx context.Context, store *streams.Store, r *streams.Reader, room Room) ([][]byte, error) {
	head, err := store.Head(ctx, r.Run)
	if err != nil {
		return nil, err
	}
	if head == nil {
		head = new(streams.Head)
	}
	spare := min(pageRoom, store.Memory().Most()/8)
	for since := time.Now(); ; {
		var need int64
		pieces, err := assemble(ctx, r, head, func(size int64) error {
			if need = copies * size; need > room.Most {
				return ErrTooLarge
			}
			if need <= room.Hold.Size() {
				return nil
			}
			need = min(need+max(need/4, minStep), room.Most)
			if room.Hold.Resize(need+spare) != nil {
				return errNoRoom
			}
			return room.Hold.Resize(need)
		})
		if !errors.Is(err, errNoRoom) {
			return pieces, err
		}
		// Those that waited with half a message would wait for one another.
		room.Hold.Release()
		need = min(4*need, room.Most)
		if err := room.Hold.Wait(ctx, need+spare, since, room.Wait-time.Since(since)); err != nil {
			return nil, err
		}
		room.Hold.Force(need)
	}
}

func assemble(ctx context.Context, r *streams.Reader, head *streams.Head, grown func(size int64) error) ([][]byte, error) {
	run := r.Run
	a := wire.NewAssembler(wire.Dialect(head.Dialect), wire.DecodeExpectation(run.Expect), head.Header.Get("Content-Type"))
	about := struct {
		Status       streams.Status `json:"status"`
		LastEventID  *string        `json:"last_event_id"`
		FirstTokenMS *int64         `json:"first_token_ms"`
	}{Status: run.Status}
	for rec, err := range r.History(ctx) {
		if err != nil {
			return nil, err
		}
		if !rec.HasEvents() || r.Void(rec.ID()) {
			continue
		}
		for _, event := range rec.Events() {
			a.Add(wire.Event{Name: event.Name, Data: event.Data})
		}
		if about.FirstTokenMS == nil && a.Spoken() {
			about.FirstTokenMS = new(max(rec.StoredAt().UnixMilli()-run.CreatedAt.UnixMilli(), 0))
		}
		if err := grown(int64(a.Size())); err != nil {
			return nil, err
		}
	}
	// Half a JSON reply gives nothing, so whoever follows on from here needs all of it.
	if (a.Close() || run.End != nil) && !run.LastEventID.IsZero() {
		about.LastEventID = new(run.LastEventID.String())
	}
	first, err := json.Marshal(about)
	if err != nil {
		return nil, err
	}
	return append(append([][]byte{first[:len(first)-1]}, a.Fields()...), []byte("}")), nil
}
