package main

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const (
	// silenceLimit is how long a reader waits for an event before it reconnects.
	silenceLimit = 3 * time.Second
	retryPause   = 200 * time.Millisecond
	// notableWait is longer than any pause in a plan.
	notableWait = 500 * time.Millisecond
)

// reader follows one run's event view to its end, changing gateway at random
// and whenever its connection is lost or silent.
type reader struct {
	load    *load
	history *history
	index   int
	random  *rand.Rand
	cursor  string
	ended   bool
}

// newReader counts the reader as waiting from now, before its run has started.
func (l *load) newReader(h *history, index int, seed uint64) *reader {
	r := &reader{load: l, history: h, index: index, random: rand.New(rand.NewPCG(seed, 0))}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.heard[r] = time.Now()
	return r
}

func (r *reader) leave() {
	r.load.mu.Lock()
	defer r.load.mu.Unlock()
	delete(r.load.heard, r)
}

func (r *reader) follow(ctx context.Context) {
	defer r.leave()
	for gateway := r.random.IntN(2); ctx.Err() == nil; gateway++ {
		err := r.connect(ctx, r.load.gateways[gateway%2], 1+r.random.IntN(60))
		if r.ended {
			return
		}
		// An EventSource gives up for good on any of these, a 503 included.
		if code := codeOf(err); code == "not_found" || code == "bad_cursor" && r.cursor != "" {
			// Only a power cut allows these, as the checker will see. The reader starts again.
			h := r.history
			h.update(func() {
				h.Readers[r.index].Refused = true
				if code == "bad_cursor" {
					r.cursor, r.index, h.Readers = "", len(h.Readers), append(h.Readers, reading{})
				}
			})
			if code == "not_found" {
				return
			}
		} else if code != "" {
			r.history.refused("reading after "+r.cursor, err)
			return
		}
		r.history.update(func() { r.history.Reconnects++ })
		if err != nil {
			rig.Sleep(ctx, retryPause)
		}
	}
}

// codeOf is the API's code in a refusal, or empty for any other error.
func codeOf(err error) string {
	if reply, refused := errors.AsType[rig.StatusError](err); refused {
		return cmp.Or(reply.Code(), strconv.Itoa(reply.Status))
	}
	return ""
}

// connect reads up to quota events. After an end it reads on to the close, so
// that anything sent after the end is seen.
func (r *reader) connect(ctx context.Context, g *rig.Client, quota int) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// A cluster takes over two seconds to be sure that a cursor is lost, and a reader that hangs up sooner never learns it.
	silence := time.AfterFunc(requestLimit+silenceLimit, cancel)
	defer silence.Stop()
	stream, err := g.Events(ctx, r.history.ID, r.cursor)
	if err != nil {
		return err
	}
	defer stream.Close()
	silence.Reset(silenceLimit)
	for quota > 0 || r.ended {
		event, err := stream.Next()
		if err != nil {
			return err
		}
		if event.Name != "rejoin.live" {
			silence.Reset(silenceLimit)
			r.note(event)
			quota--
		}
	}
	return nil
}

func (r *reader) note(event rig.Event) {
	r.cursor = event.ID
	r.ended = r.ended || event.Name == "rejoin.end"
	r.load.mu.Lock()
	wait := span{From: r.load.heard[r], To: time.Now()}
	r.load.heard[r] = wait.To
	r.load.mu.Unlock()

	h := r.history
	h.update(func() {
		mine := &h.Readers[r.index]
		mine.Events, mine.At = append(mine.Events, event), append(mine.At, wait.To)
		if wait.To.Sub(wait.From) > notableWait {
			h.Stalls = append(h.Stalls, wait)
		}
	})
}
