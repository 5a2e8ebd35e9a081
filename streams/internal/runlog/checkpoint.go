package runlog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Checkpoint stores the buffered events and then data, sealed, as the point to recover from.
func (w *Writer) Checkpoint(data []byte) error {
	return w.exclusive(func(a *appender) error { return w.storeCheckpoint(a, data) })
}

func (w *Writer) storeCheckpoint(a *appender, data []byte) error {
	if int64(len(data)) > w.limits.MaxEventSize {
		return fmt.Errorf("%w: a checkpoint of %d bytes, and the most is %d (--max-event-size)", format.ErrEventTooLarge, len(data), w.limits.MaxEventSize)
	}
	// The data stays out of the log, which readers fetch and nothing can trim.
	b, err := w.log.WriteBlob(w.life, jet.Forever, a.run.Ref, a.run.Account(), data, 0)
	if err != nil {
		return err
	}
	if err := a.append(w.life, a.next(format.KindCheckpoint), format.MustJSON(b)); err != nil {
		if !errors.Is(err, jet.ErrUnavailable) {
			w.log.DropBlob(a.run.Ref, a.run.Account(), b)
		}
		return err
	}
	w.log.DropBlob(a.run.Ref, a.run.Account(), w.checkpoint)
	w.checkpoint = b
	w.log.metrics.checkpoints.Inc()
	return nil
}

// checkpoint reads the run's last checkpoint record, which is nil if it has none.
func (l *Log) checkpoint(ctx context.Context, p jet.Policy, run *format.Snapshot) (rec *format.Stored, b format.Blob, err error) {
	if run.Last.State.Checkpoint == 0 {
		return nil, b, nil
	}
	if rec, err = l.referred(ctx, p, run, run.Last.State.Checkpoint); err == nil {
		err = json.Unmarshal(rec.Payload, &b)
	}
	return rec, b, err
}

// Release removes the blobs of an ended run that nothing can read again. A failed run
// keeps its own for a retry. It makes one try, so call it straight after the end was stored or read.
func (l *Log) Release(ctx context.Context, run *format.Snapshot) error {
	if run.Status == format.Failed {
		return nil
	}
	_, b, err := l.checkpoint(ctx, jet.Once, run)
	if errors.Is(err, jet.ErrUnavailable) {
		return err
	}
	err = l.removeBlob(ctx, run.Ref, run.Account(), b)
	if pieces := run.Start.Request.Pieces; err == nil && run.RequestDropped() && len(pieces) > 0 {
		// This also takes the request of a refused run that had the id before.
		err = l.remove(ctx, jet.Once, format.BlobStream, run.Ref.BlobSubject(), slices.Max(pieces)+1, run.Account(), run.Start.Request.Stored)
	}
	return err
}

// Recover puts the run back to its last checkpoint and returns that, or to its
// start and returns nil. Events after that point are voided by a rewind.
func (w *Writer) Recover() (checkpoint []byte, err error) {
	var inherit *format.Origin
	err = w.exclusive(func(a *appender) error {
		rec, b, err := w.log.checkpoint(w.life, jet.Forever, a.run)
		if err != nil {
			return err
		}
		var to format.Cursor
		if rec != nil {
			to, w.checkpoint = rec.State.Last, b
		} else {
			inherit = a.run.Start.Inherit
		}
		if checkpoint, err = w.log.readBlob(w.life, jet.Forever, a.run.Ref, b); err != nil {
			return err
		}
		return a.rewind(w.life, to)
	})
	if err == nil && inherit != nil {
		return w.inherit(inherit)
	}
	return checkpoint, err
}

func (a *appender) rewind(ctx context.Context, to format.Cursor) error {
	st := a.next(format.KindRewind)
	if st.Last == to || format.SeqOf(st.Last) == st.Rewind {
		return nil
	}
	earlier, err := a.log.voids(ctx, a.policy, a.run)
	if err != nil {
		return err
	}
	st.BackendID = ""
	return a.append(ctx, st, format.NewRewind(to, earlier))
}

// inherit copies a failed run up to its checkpoint, so that its retry reads as one whole answer.
func (w *Writer) inherit(from *format.Origin) ([]byte, error) {
	l := w.log
	r, err := l.Read(w.ctx, format.Scope{Tenant: w.Run().Tenant}, from.ID, format.Cursor{})
	if err != nil {
		return nil, fmt.Errorf("reading the run to retry: %w", err)
	}
	defer r.Close()
	old := r.run.Last.State
	if old.Start != from.Start {
		return nil, fmt.Errorf("reading the run to retry: %w", r.run.Ref.NotFound())
	}
	for rec, err := range r.History(w.ctx) {
		if err == nil && format.SeqOf(rec.ID()) >= old.Checkpoint {
			break
		}
		if err == nil && rec.Head != nil {
			err = w.Head(*rec.Head)
		}
		if err != nil {
			return nil, err
		}
		if r.Void(rec.ID()) {
			continue
		}
		for _, event := range rec.Events() {
			if err := w.Append(event, ""); err != nil {
				return nil, err
			}
		}
	}
	_, b, err := l.checkpoint(w.ctx, jet.Forever, r.run)
	if err != nil {
		return nil, err
	}
	data, err := l.readBlob(w.ctx, jet.Forever, r.run.Ref, b)
	if err != nil {
		return nil, err
	}
	return data, w.Checkpoint(data)
}

// Progress is what a run's earlier owners left to continue from.
type Progress struct {
	// Interrupted means that the last owner vanished, and did not hand the run over.
	Interrupted bool
	// Checkpointed means that [Writer.Recover] will find a checkpoint.
	Checkpointed bool
	// BackendID is the backend's own id for its latest event that had one, and Since counts the events after it.
	BackendID string
	Since     int
	// Last is the last event of an interrupted run, unless it was voided or spans records.
	Last *format.Event
}

func (l *Log) Progress(ctx context.Context, run *format.Snapshot) (Progress, error) {
	st := &run.Last.State
	p := Progress{
		Interrupted:  st.Attempt > 0 && st.Kind != format.KindHandover,
		Checkpointed: st.Checkpoint != 0 || run.Start.Inherit != nil,
		BackendID:    st.BackendID, Since: int(st.Since),
	}
	if !p.Interrupted || st.Last.IsZero() {
		return p, nil
	}
	rec, err := l.referred(ctx, jet.Briefly, run, format.SeqOf(st.Last))
	if err == nil && rec.State.Parts == 0 {
		for _, event := range rec.Events() {
			p.Last = &event
		}
	}
	return p, err
}

// HandOver stores a checkpoint, and leaves the run for another producer to
// continue from it. The writer then takes nothing more, not even an end.
func (w *Writer) HandOver(checkpoint []byte) error {
	return w.exclusive(func(a *appender) error {
		if err := w.storeCheckpoint(a, checkpoint); err != nil {
			return err
		}
		a.packer.finish(w.life)
		if err := a.append(w.life, a.next(format.KindHandover), format.MustJSON(format.OwnerRecord{Producer: w.producer})); err != nil {
			return err
		}
		w.log.metrics.handovers.Inc()
		w.log.conn.Log.Info("run handed over", "run", a.run.ID, "tenant", a.run.Tenant)
		w.mu.Lock()
		defer w.mu.Unlock()
		w.fail(fmt.Errorf("%w: it was handed to another producer", format.ErrEnded))
		return nil
	})
}
