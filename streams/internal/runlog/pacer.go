package runlog

import (
	"sync"
	"sync/atomic"
	"time"
)

// A store that is fed one record for each token stays saturated, and a start then waits in its queue
// once for each of its steps. So while many appends are in flight, events that nobody waits for are
// stored on a beat. A shard's runs share one, since a cluster pays for each round of replication far more
// than for each record in it. An idle store has no beat.
const (
	// In each window the spacing of the beats moves by up to spacingStep, towards where inFlight appends are under way on average.
	inFlight    = 16
	pacerWindow = 50 * time.Millisecond
	spacingStep = 10 * time.Millisecond
	maxSpacing  = 100 * time.Millisecond
	// After quietTime without a record, the spacing is gone.
	quietTime = time.Second
	// turns bounds those appends when the longest spacing is not enough.
	turns = 128
	// maxTurnWait keeps a stream that has no leader, and so holds every turn, from stopping the others.
	maxTurnWait = 250 * time.Millisecond
	// promptEvents of a run are never held back: the first few often have no text.
	promptEvents = 4
	// A run whose records have ampleEvents gains little from waiting, and may be waiting for its reader.
	ampleEvents = 12
)

// pacer paces the records of one process.
type pacer struct {
	taken   chan struct{}
	current atomic.Int64

	mu     sync.Mutex
	window time.Time             // when it began
	spent  time.Duration         // by the appends that ended in it
	beats  map[int]chan struct{} // by shard, each closed at its next beat
}

func newPacer() *pacer {
	return &pacer{taken: make(chan struct{}, turns), beats: map[int]chan struct{}{}}
}

func (p *pacer) spacing() time.Duration { return time.Duration(p.current.Load()) }

// note counts an append that has just ended.
func (p *pacer) note(began time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	p.spent += now.Sub(began)
	age := now.Sub(p.window)
	if age < pacerWindow {
		return
	}
	move := min(float64(p.spent)/float64(age)/inFlight-1, 1) * float64(spacingStep)
	if age > quietTime {
		move = -float64(maxSpacing)
	}
	p.current.Store(int64(min(max(p.spacing()+time.Duration(move), 0), maxSpacing)))
	p.window, p.spent = now, 0
}

// beat is closed at a shard's next beat.
func (p *pacer) beat(shard int) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.beats[shard] == nil {
		p.beats[shard] = make(chan struct{})
		time.AfterFunc(p.spacing(), func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			close(p.beats[shard])
			delete(p.beats, shard)
		})
	}
	return p.beats[shard]
}

func (w *Writer) prompt() bool {
	return w.run.Events < promptEvents || w.refusal != nil || w.waiting > 0
}

// storeInTurn is storePending for events that nobody waits for.
func (w *Writer) storeInTurn() {
	if !w.prompt() && w.pending.count < ampleEvents {
		defer w.log.pacer.note(time.Now())
		if w.awaitTurn() {
			defer func() { <-w.log.pacer.taken }()
		}
	}
	w.storePending()
}

// awaitTurn lets go of the lock until it has a turn, has waited too long, or someone needs the events stored.
func (w *Writer) awaitTurn() (taken bool) {
	turn := w.log.pacer.taken
	select {
	case turn <- struct{}{}:
		return true
	default:
	}
	w.mu.Unlock()
	defer w.mu.Lock()
	select {
	case turn <- struct{}{}:
		return true
	case <-time.After(maxTurnWait):
	case <-w.hurry:
	case <-w.ctx.Done():
	}
	return false
}

// pause lets go of the lock until the run's next record is due, or someone needs its events stored.
func (w *Writer) pause() {
	last, spacing := w.run.Last, w.log.pacer.spacing()
	if spacing == 0 || w.prompt() || last.State.Count >= ampleEvents || time.Since(last.Time) >= spacing {
		return
	}
	beat := w.log.pacer.beat(w.run.Ref.Shard)
	w.mu.Unlock()
	defer w.mu.Lock()
	select {
	case <-beat:
	case <-w.hurry:
	case <-w.ctx.Done():
	}
}
