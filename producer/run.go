package producer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/rejoin-stream/rejoin/streams"
)

// Task does one run. Returning nil completes the run and an error fails it,
// with the error's text, which readers see. A panic fails only this run.
//
// ctx ends when the run is cancelled, passes a limit or is taken over. The run
// has its end by then, so the task only needs to return.
type Task func(ctx context.Context, run *Run) error

// ErrHandedOver is returned by [Run.Checkpoint] during a drain. The checkpoint
// is stored and another producer will continue from it: return from the task.
var ErrHandedOver = errors.New("the run was handed to another producer")

// events is the writing that a [Run] and a [Stream] have in common.
type events struct{ writer *streams.Writer }

// Emit adds an event to the run. It returns before the event is stored, and
// waits only while the buffer is full. name may be empty, and must not begin with "rejoin.".
func (e events) Emit(name string, data []byte) error {
	if strings.HasPrefix(name, "rejoin.") {
		return fmt.Errorf("event name %q: names that begin with \"rejoin.\" are reserved", name)
	}
	err := e.writer.Append(streams.Event{Name: name, Data: data}, "")
	e.writer.Send()
	return err
}

// EmitJSON is Emit with value encoded as JSON.
func (e events) EmitJSON(name string, value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return e.Emit(name, data)
}

// Flush waits until every event emitted so far is stored.
func (e events) Flush() error { return e.writer.Flush() }

// Run is one attempt at a run, as its task sees it. It is safe for concurrent use.
type Run struct {
	events
	producer   *Producer
	stored     *streams.Run
	progress   streams.Progress
	input      []byte
	checkpoint []byte
	memory     *runMemory
}

// ID is the run's id, which is unique within its tenant.
func (r *Run) ID() string { return r.stored.ID }

// Tenant is whose run it is.
func (r *Run) Tenant() string { return r.stored.Tenant }

// User is the subject of the JWT that owns the run, if one does.
func (r *Run) User() string { return r.stored.Owner }

// Thread is the run's thread, if it has one.
func (r *Run) Thread() string { return r.stored.Thread }

// Metadata is the JSON metadata that the run was started with, or nil.
func (r *Run) Metadata() json.RawMessage { return r.stored.Metadata }

// Attempt counts from 1, and rises each time that a producer is lost.
func (r *Run) Attempt() int { return r.stored.Attempt }

// Input decodes the JSON input that the run was started with. Without one it leaves into alone.
func (r *Run) Input(into any) error {
	if len(r.input) == 0 {
		return nil
	}
	if err := json.Unmarshal(r.input, into); err != nil {
		return fmt.Errorf("the run's input: %w", err)
	}
	return nil
}

// Restore decodes the checkpoint that this attempt continues from, and reports whether there is one.
func (r *Run) Restore(into any) (found bool, err error) {
	if r.checkpoint == nil {
		return false, nil
	}
	if err := json.Unmarshal(r.checkpoint, into); err != nil {
		return true, fmt.Errorf("the run's checkpoint: %w", err)
	}
	return true, nil
}

// Checkpoint stores state, as sealed JSON, after every event emitted so far.
// It is cleared when the run completes and kept, for a retry, when it fails.
// During a drain it returns [ErrHandedOver].
func (r *Run) Checkpoint(state any) error {
	data, err := json.Marshal(state)
	if err != nil {
		return err
	}
	return r.save(data)
}

func (r *Run) save(checkpoint []byte) error {
	if !r.producer.isDraining() {
		return r.writer.Checkpoint(checkpoint)
	}
	if err := r.writer.HandOver(checkpoint); err != nil {
		return err
	}
	r.writer.Close() // the next producer need not wait for this task to return
	return ErrHandedOver
}

// Draining is closed when the producer begins to shut down. A task that can
// reach a checkpoint early should.
func (r *Run) Draining() <-chan struct{} { return r.producer.draining }
