package runlog

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	maxNameBytes  = 256
	maxTokenBytes = 1024
	// trickle is the most bytes of one read that suggest that no more are waiting.
	trickle = 2048
	// spacedTrickle is the same after a pause. It is still less than net/http reads at once.
	spacedTrickle = 3584
	// closeWait bounds how long Close is held by an end that NATS does not take. Until Close, an end waits out any outage.
	closeWait = 5 * time.Minute
)

// batch is the events of one record to be.
type batch struct {
	head        []byte // as JSON, if one comes before them
	packed      []byte
	count, size uint64
	token       string // the latest backend id among them
	since       uint64 // events after it
}

func (b *batch) empty() bool { return b.count == 0 && b.head == nil }

// role is what differs between a producer, which owns its run, and a push, which shares it.
type role interface {
	// repeats reports whether the event being appended is stored already.
	repeats() bool
	store(ctx context.Context, a *appender, b *batch) error
	// confirm makes sure of the appender's head, if no append has shown it to be the real one.
	confirm() error
	// rebase moves the appender to the run's real head, if the role may write after others.
	rebase(ctx context.Context, a *appender) error
	// settle does what follows the run's end.
	settle(ctx context.Context, run *format.Snapshot)
	// leave is the last call. sound means that all that was taken is stored.
	leave(a *appender, sound bool)
}

// Writer writes one run. One record is in flight at a time, and the events
// that arrive meanwhile go together in the next: an idle store gets each at once, a
// busy one gets more in each record, and a full buffer makes Append wait. It is safe for
// concurrent use. Close it when done.
type Writer struct {
	log *Log
	// ctx ends when the run should stop; life, when this writer must give up even storing its end.
	ctx, life    context.Context
	cancel, kill context.CancelCauseFunc
	role         role

	mu      sync.Mutex
	changed sync.Cond
	run     *format.Snapshot // as of the appender's last release
	limits  format.Limits
	pending batch
	spare   []byte
	size    uint64    // of the run, with what is buffered
	active  time.Time // the last sign of progress
	refusal error     // why no more events are taken
	broken  error     // why some that were taken are not stored
	ending  *ending
	unhook  func()
	closed  bool
	hurry   chan struct{} // ends a wait for the pacer

	// These belong to whoever has set busy.
	appender   *appender
	checkpoint format.Blob // the latest
	producer   string
	busy       bool
	waiting    int
}

func (l *Log) newWriter(a *appender, limits format.Limits) *Writer {
	w := &Writer{log: l, appender: a, run: a.run, limits: limits, size: a.run.Last.State.Size, active: time.Now(), hurry: make(chan struct{}, 1)}
	w.changed.L = &w.mu
	// Not children of the store's context, whose lock every writer would share: Close ends them through the connection.
	w.life, w.kill = context.WithCancelCause(context.Background())
	w.ctx, w.cancel = context.WithCancelCause(context.Background())
	return w
}

// Context ends when the run is cancelled, ended, over a limit or taken over. Its cause says which.
func (w *Writer) Context() context.Context { return w.ctx }

// Run returns the run as far as this writer has stored it.
func (w *Writer) Run() *format.Run { return w.snapshot().Public() }

func (w *Writer) snapshot() *format.Snapshot {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.run
}

// Limits returns the limits that this writer holds the run to.
func (w *Writer) Limits() format.Limits { return w.limits }

// Append buffers a copy of the event, to be stored after [Writer.Send] or
// [Writer.Flush]. backendID is the backend's own id for it, if it has one.
func (w *Writer) Append(event format.Event, backendID string) error {
	if len(event.Name) > maxNameBytes || strings.ContainsAny(event.Name, "\r\n") {
		return fmt.Errorf("%w: an event name is one line of at most %d bytes", format.ErrInvalid, maxNameBytes)
	}
	if int64(len(event.Data)) > w.limits.MaxEventSize {
		return fmt.Errorf("%w: %d bytes, and the most is %d (--max-event-size)", format.ErrEventTooLarge, len(event.Data), w.limits.MaxEventSize)
	}
	if len(event.Data) > format.MaxPart && format.LineFraming*format.Lines(event.Data) > w.limits.MaxEventSize {
		return fmt.Errorf("%w: it has so many lines that their framing alone would pass %d bytes (--max-event-size)", format.ErrEventTooLarge, w.limits.MaxEventSize)
	}
	size := format.EventSize(event)

	w.mu.Lock()
	defer w.mu.Unlock()
	b := &w.pending
	for w.refusal == nil && b.count > 0 && (b.count >= w.log.maxBatch || uint64(len(b.packed))+size > format.MaxPacked) {
		w.kick()
		Signal(w.hurry)
		w.changed.Wait()
	}
	if w.refusal != nil {
		return w.refusal
	}
	if w.role.repeats() {
		return nil
	}
	if w.size+size > uint64(w.limits.MaxRunSize) {
		err := fmt.Errorf("%w: its events would pass %d bytes (--max-run-size)", format.ErrRunTooLarge, w.limits.MaxRunSize)
		w.endLater(format.Failure(format.RunTooLarge, "%v", err), err)
		return err
	}
	w.size += size
	b.packed, b.count, b.size, b.since = format.Pack(b.packed, event), b.count+1, b.size+size, b.since+1
	if backendID != "" && len(backendID) <= maxTokenBytes {
		b.token, b.since = backendID, 0
	}
	return nil
}

// Send begins to store the buffered events, and does not wait.
func (w *Writer) Send() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.kick()
}

// Pace is Send for a caller that is about to read more events from a socket. If
// they only trickle, it waits for the store: those that come meanwhile then cost
// one read together, and join the same next record as they would have anyway.
func (w *Writer) Pace() {
	w.mu.Lock()
	defer w.mu.Unlock()
	trickles := len(w.pending.packed) <= trickle && !w.busy && w.waiting == 0
	if w.log.pacer.spacing() > 0 && w.pending.count < ampleEvents && w.run.Last.State.Count < ampleEvents {
		trickles = len(w.pending.packed) <= spacedTrickle
	}
	if w.pending.count == 0 || !trickles {
		w.kick()
		return
	}
	w.seize()
	w.storeInTurn()
	w.release()
	w.pause()
}

// Flush returns once every event appended so far is stored.
func (w *Writer) Flush() error {
	if err := w.exclusive(nil); err != nil {
		return err
	}
	return w.role.confirm()
}

// Head stores the head of the backend's response.
func (w *Writer) Head(head format.Head) error {
	return w.exclusive(func(a *appender) error { return a.append(w.life, a.next(format.KindHead), format.MustJSON(head)) })
}

// AppendHead is [Writer.Head] but buffered, as an event is. That saves a write if the first events come with it.
func (w *Writer) AppendHead(head format.Head) error {
	w.mu.Lock()
	buffered := w.pending.empty() && w.refusal == nil && !w.run.Pushed()
	if buffered {
		w.pending.head, w.active = format.MustJSON(head), time.Now()
	}
	if w.mu.Unlock(); buffered {
		return nil
	}
	return w.Head(head)
}

// kick starts a sender unless someone has the appender, who will kick on releasing it.
func (w *Writer) kick() {
	if w.busy || w.waiting > 0 || w.pending.empty() {
		return
	}
	w.busy = true
	go func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		for !w.pending.empty() && w.waiting == 0 {
			w.pause()
			w.storeInTurn()
		}
		w.release()
	}()
}

// storePending is called with the appender and the lock, and lets go of the lock meanwhile.
func (w *Writer) storePending() {
	b := w.pending
	w.pending, w.spare = batch{packed: w.spare}, nil
	w.changed.Broadcast()
	if b.empty() || w.broken != nil {
		return
	}
	w.mu.Unlock()
	err := w.role.store(w.life, w.appender, &b)
	w.mu.Lock()
	if cap(b.packed) <= 2*format.MaxPacked {
		w.spare = b.packed[:0]
	}
	w.run, w.active = w.appender.run, w.appender.run.Last.Time
	w.size = w.run.Last.State.Size + w.pending.size
	w.fail(err)
}

func (w *Writer) acquire() {
	w.seize()
	w.storePending()
}

func (w *Writer) seize() {
	for w.waiting++; w.busy; {
		Signal(w.hurry)
		w.changed.Wait()
	}
	w.waiting--
	w.busy = true
}

func (w *Writer) release() {
	w.busy, w.run = false, w.appender.run
	w.changed.Broadcast()
	w.kick()
}

// exclusive stores the buffered events and then lets step, if any, append what it likes.
func (w *Writer) exclusive(step func(*appender) error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return w.refusal
	}
	w.acquire()
	defer w.release()
	if w.broken != nil || step == nil {
		return w.broken
	}
	if w.refusal != nil {
		return w.refusal
	}
	w.mu.Unlock()
	err := step(w.appender)
	w.mu.Lock()
	w.active = time.Now()
	if errors.Is(err, jet.ErrFenced) || errors.Is(err, jet.ErrFull) || errors.Is(err, jet.ErrUnavailable) {
		w.fail(err)
		return w.broken
	}
	return err
}

// fail records that something could not be stored, which stops the writer.
func (w *Writer) fail(err error) {
	if err == nil || w.broken != nil {
		return
	}
	if errors.Is(err, jet.ErrFenced) {
		err = fmt.Errorf("%w: it was ended or taken over elsewhere", format.ErrEnded)
	}
	w.broken = err
	if errors.Is(err, jet.ErrFull) {
		w.endLater(format.Failure(format.RunTooLarge, "%v", err), err)
	}
	w.refuse(err)
}

// lost reports whether the run is now someone else's to end.
func (w *Writer) lost() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.broken != nil && !errors.Is(w.broken, jet.ErrFull)
}

func (w *Writer) refuse(why error) {
	if w.refusal == nil {
		w.refusal = why
		w.cancel(why)
		w.changed.Broadcast()
	}
}

// Close lets go of the run without ending it; an end that is under way is
// waited for. A producer's run is then taken over as if its owner had died.
func (w *Writer) Close() {
	w.mu.Lock()
	if e := w.ending; e != nil {
		w.mu.Unlock()
		giveUp := time.AfterFunc(closeWait, func() { w.kill(jet.ErrUnavailable) })
		<-e.done
		giveUp.Stop()
		w.mu.Lock()
	}
	if w.closed {
		w.mu.Unlock()
		return
	}
	w.closed = true
	w.refuse(errClosed)
	w.kill(errClosed)
	for w.pending = (batch{}); w.busy || w.waiting > 0; {
		w.changed.Wait()
	}
	unhook, sound := w.unhook, w.broken == nil
	w.mu.Unlock()
	if unhook != nil {
		unhook()
	}
	w.role.leave(w.appender, sound)
}

var errClosed = fmt.Errorf("%w: its writer was closed", format.ErrEnded)
