package runlog

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

func TestSpacingFollowsTheAppendsInFlight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPacer()
		// With an append each millisecond, as many are in flight as each takes milliseconds.
		load := func(seconds, flying int) time.Duration {
			for range seconds * 1000 {
				time.Sleep(time.Millisecond)
				p.note(time.Now().Add(-time.Duration(flying) * time.Millisecond))
			}
			return p.spacing()
		}
		if light, heavy, over := load(2, inFlight-1), load(2, 2*inFlight), load(2, inFlight/2); light != 0 || heavy != maxSpacing || over != 0 {
			t.Fatalf("the spacing was %s under light load, %s under heavy, and then %s", light, heavy, over)
		}
		time.Sleep(pacerWindow)
		if p.note(time.Now().Add(-time.Minute)); p.spacing() != spacingStep {
			t.Fatalf("one stalled append made it %s", p.spacing())
		}
		load(2, 2*inFlight)
		time.Sleep(time.Minute)
		if p.note(time.Now()); p.spacing() != 0 {
			t.Fatalf("after a quiet minute it is %s", p.spacing())
		}
	})
}

func busyLog() *Log {
	l := &Log{pacer: newPacer()}
	l.pacer.current.Store(int64(maxSpacing))
	return l
}

// held is how long a step holds up a writer whose last record is this one.
func held(l *Log, shard int, last *format.Stored, step, meanwhile func(*Writer)) time.Duration {
	run := (&format.Snapshot{Ref: format.Ref{Shard: shard}}).AsOf(last)
	w, began := l.newWriter(l.newAppender(run, 0), format.Limits{}), time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.busy = true
	go meanwhile(w)
	step(w)
	w.release()
	return time.Since(began)
}

func justStored(events, count uint64) *format.Stored {
	return format.NewStored(1, time.Now(), format.State{Events: events, Count: count}, nil)
}

func idle(*Writer) {}

func TestTheRunsOfAShardShareABeat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const later = maxSpacing / 4
		l := busyLog()
		var runs sync.WaitGroup
		for _, c := range []struct {
			shard       int
			after, want time.Duration
		}{{0, 0, maxSpacing}, {0, later, maxSpacing - later}, {1, later, maxSpacing}, {0, maxSpacing + later, maxSpacing}} {
			runs.Go(func() {
				time.Sleep(c.after)
				if took := held(l, c.shard, justStored(promptEvents, 1), (*Writer).pause, idle); took != c.want {
					t.Errorf("a run of shard %d that came after %s waited %s, want %s", c.shard, c.after, took, c.want)
				}
			})
		}
		runs.Wait()
	})
}

func TestOnlyEventsThatNobodyWaitsForAreHeldBack(t *testing.T) {
	for name, c := range map[string]struct {
		step func(*Writer)
		wait time.Duration
	}{"for the beat": {(*Writer).pause, maxSpacing}, "for a turn": {(*Writer).storeInTurn, maxTurnWait}} {
		synctest.Test(t, func(t *testing.T) {
			l := busyLog()
			for range turns {
				l.pacer.taken <- struct{}{}
			}
			if took := held(l, 0, justStored(promptEvents, 1), c.step, idle); took != c.wait {
				t.Errorf("a token waited %s %s", took, name)
			}
			for what, took := range map[string]time.Duration{
				"a first event":  held(l, 0, justStored(1, 1), c.step, idle),
				"a flush or end": held(l, 0, justStored(promptEvents, 1), c.step, func(w *Writer) { _ = w.exclusive(nil) }),
				"a cancel":       held(l, 0, justStored(promptEvents, 1), c.step, func(w *Writer) { w.cancel(nil) }),
				"a full record":  held(l, 0, justStored(99, ampleEvents), (*Writer).pause, idle),
				"a slow run":     held(l, 0, format.NewStored(1, time.Now().Add(-maxSpacing), format.State{Events: 99}, nil), (*Writer).pause, idle),
			} {
				if took != 0 {
					t.Errorf("%s waited %s %s", what, took, name)
				}
			}
		})
	}
}
