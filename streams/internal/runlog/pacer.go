package runlog

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// A store that is fed one record for each token stays saturated, and a start then waits in its queue
// once for each of its steps. So events that nobody waits for take turns, and while many must wait
// for a turn, each run's records are spaced out. An idle store has neither.
const (
	turns = 16
	// maxTurnWait keeps a stream that has no leader, and so holds every turn, from stopping the others.
	maxTurnWait = 250 * time.Millisecond
	maxSpacing  = 120 * time.Millisecond
	// In each window the spacing moves by up to spacingStep, towards where waitingShare of the records wait.
	pacerWindow  = 50 * time.Millisecond
	spacingStep  = 20 * time.Millisecond
	waitingShare = 0.4
	// After quietTime without a record, the spacing is gone.
	quietTime = time.Second
	// promptEvents of a run are never held back: the first few often have no text.
	promptEvents = 4
	// A run whose records have ampleEvents gains little from waiting, and may be waiting for its reader.
	ampleEvents = 12
)

// pacer paces the records of one process.
type pacer struct {
	taken   chan struct{}
	current atomic.Int64

	mu          sync.Mutex
	window      time.Time // when it began
	all, waited int
}

func (p *pacer) spacing() time.Duration { return time.Duration(p.current.Load()) }

func (p *pacer) note(waited bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.all++; waited {
		p.waited++
	}
	if age := time.Since(p.window); age >= pacerWindow {
		move := (float64(p.waited)/float64(p.all) - waitingShare) * float64(spacingStep)
		if age > quietTime {
			move = -float64(maxSpacing)
		}
		p.current.Store(int64(min(max(p.spacing()+time.Duration(move), 0), maxSpacing)))
		p.window, p.all, p.waited = time.Now(), 0, 0
	}
}

func (w *Writer) prompt() bool {
	return w.run.Events < promptEvents || w.refusal != nil || w.waiting > 0
}

// storeInTurn is storePending for events that nobody waits for.
func (w *Writer) storeInTurn() {
	if p := &w.log.pacer; !w.prompt() && w.pending.count < ampleEvents {
		var taken bool
		select {
		case p.taken <- struct{}{}:
			taken = true
		default:
		}
		if p.note(!taken); taken || w.await(maxTurnWait, p.taken) {
			defer func() { <-p.taken }()
		}
	}
	w.storePending()
}

// pause waits until the run's next record is due.
func (w *Writer) pause() {
	if spacing := w.log.pacer.spacing(); spacing > 0 && !w.prompt() && w.run.Last.State.Count < ampleEvents {
		// Runs that were stored together must not all come again together.
		w.await(spacing/2+rand.N(spacing)-max(time.Since(w.run.Last.Time), 0), nil)
	}
}

// await lets go of the lock until it has a turn, the time is up, or someone needs the events stored.
func (w *Writer) await(longest time.Duration, turn chan<- struct{}) (taken bool) {
	if longest <= 0 {
		return false
	}
	w.mu.Unlock()
	defer w.mu.Lock()
	due := time.NewTimer(longest)
	defer due.Stop()
	select {
	case turn <- struct{}{}:
		return true
	case <-due.C:
	case <-w.hurry:
	case <-w.ctx.Done():
	}
	return false
}
