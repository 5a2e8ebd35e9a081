package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// backend answers every proxied run. It lives in the harness, since what it sends is part of the histories.
type backend struct {
	load *load
	rig  *rig.Rig
	addr string
	kill func()
	// leaving is set while it shuts down in good order.
	leaving atomic.Bool
}

func startBackend(r *rig.Rig, l *load) (b *backend, err error) {
	b = &backend{load: l, rig: r}
	if b.addr, err = r.FreeAddr(); err != nil {
		return nil, err
	}
	return b, b.listen()
}

func (b *backend) listen() error {
	listener, err := net.Listen("tcp", b.addr)
	if err == nil {
		b.kill = b.rig.ServeBackend(listener, b.answer)
	}
	return err
}

// killBackend breaks every call, and refuses connections for a while.
func killBackend(ctx context.Context, t target, hold time.Duration) error {
	t.sys.backend.kill()
	rig.Sleep(ctx, hold)
	return t.sys.backend.listen()
}

// rollBackend hands calls over at their next checkpoint, and answers their repeats with 503.
func rollBackend(ctx context.Context, t target, hold time.Duration) error {
	t.sys.backend.leaving.Store(true)
	defer t.sys.backend.leaving.Store(false)
	rig.Sleep(ctx, hold)
	return nil
}

func (b *backend) answer(c *rig.Call) {
	l := b.load
	l.mu.Lock()
	h := l.histories[c.Run]
	l.mu.Unlock()
	if h == nil {
		return // the run then completes with no events, which the checker reports
	}
	resumeFrom := string(c.Checkpoint)
	if h.Plan.Source == lastEventID {
		resumeFrom = c.Request.Header.Get("Last-Event-ID")
	}
	after, _ := strconv.Atoi(resumeFrom) // 0 without one
	if after > 0 && b.leaving.Load() {
		c.Response.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	var index int
	h.update(func() {
		index = len(h.Calls)
		h.Calls = append(h.Calls, call{After: after, Sent: after, At: time.Now()})
	})

	for n := after + 1; n <= h.Plan.Events; n++ {
		h.update(func() { h.Calls[index].Sent = n })
		if !c.Write(fmt.Sprintf("id: %d\ndata: %s\n\n", n, eventData(h.ID, index, n))) {
			return
		}
		if h.Plan.SaveEvery > 0 && n%h.Plan.SaveEvery == 0 {
			if b.leaving.Load() {
				c.Write(fmt.Sprintf("event: rejoin.handover\ndata: %d\n\n", n))
				return
			}
			c.Save(strconv.Itoa(n))
		}
		if n%h.Plan.Burst == 0 && !l.pace(c.Context(), h.Plan.Pause) {
			return
		}
	}
	var cuts bool
	h.update(func() {
		cuts = h.Plan.Truncate && !h.Cut
		h.Cut, h.Calls[index].Finished = h.Cut || cuts, !cuts
	})
	if cuts {
		c.Write(`data: {"cut":`)
	}
}
