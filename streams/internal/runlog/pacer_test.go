package runlog

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

func TestSpacingFollowsTheShareOfRecordsThatWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p pacer
		load := func(seconds, waitingOfTen int) time.Duration {
			for i := range seconds * 1000 {
				time.Sleep(time.Millisecond)
				p.note(i%10 < waitingOfTen)
			}
			return p.spacing()
		}
		if light, heavy, over := load(2, 2), load(2, 10), load(2, 0); light != 0 || heavy != maxSpacing || over != 0 {
			t.Fatalf("the spacing was %s under light load, %s under heavy, and then %s", light, heavy, over)
		}
		load(2, 10)
		time.Sleep(time.Minute)
		if p.note(false); p.spacing() != 0 {
			t.Fatalf("after a quiet minute it is %s", p.spacing())
		}
	})
}

func TestOnlyEventsThatNobodyWaitsForAreHeldBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := &Log{pacer: pacer{taken: make(chan struct{}, turns)}}
		l.pacer.current.Store(int64(maxSpacing))
		st := format.State{Events: promptEvents, Count: 1}
		paused := func(st format.State, meanwhile func(*Writer)) time.Duration {
			run := new(format.Snapshot).AsOf(format.NewStored(1, time.Now(), st, nil))
			w, began := l.newWriter(l.newAppender(run, 0), format.Limits{}), time.Now()
			w.mu.Lock()
			w.busy = true
			go meanwhile(w)
			w.pause()
			w.release()
			w.mu.Unlock()
			return time.Since(began)
		}
		idle := func(*Writer) {}
		if took := paused(st, idle); took < maxSpacing/2 {
			t.Errorf("a token waited only %s", took)
		}
		for what, took := range map[string]time.Duration{
			"a first event":  paused(format.State{Events: 1, Count: 1}, idle),
			"a full record":  paused(format.State{Events: 99, Count: ampleEvents}, idle),
			"a flush or end": paused(st, func(w *Writer) { _ = w.exclusive(nil) }),
			"a cancel":       paused(st, func(w *Writer) { w.cancel(nil) }),
		} {
			if took != 0 {
				t.Errorf("%s waited %s", what, took)
			}
		}
	})
}
