package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// push writes a pushed run. After a failure it sends again all that has not been
// acknowledged, and relies on Rejoin-Event-Index to drop what was stored.
func (l *load) push(ctx context.Context, h *history, gateway int) {
	h.update(func() { h.Calls = []call{{}} })
	bursts := 1
	if h.Plan.Source == uploaded {
		bursts = 8
	}
	limit := requestLimit + time.Duration(bursts-1)*h.Plan.Pause
	acknowledged := make([]time.Time, h.Plan.Events) // when, for each event
	for stored := 0; ; gateway++ {
		upTo := min(h.Plan.Events, stored+bursts*h.Plan.Burst)
		ending := stored == upTo // with an index, so that a run which has lost events is not completed
		h.update(func() { h.Calls[0].Finished = h.Calls[0].Finished || ending })
		err := l.insist(ctx, gateway, limit, func(ctx context.Context, g *rig.Client) error {
			return l.upload(ctx, g, h, stored, upTo)
		})
		switch code := codeOf(err); {
		case err == nil && ending:
			h.update(func() { h.Told = append(h.Told, told{"completed", time.Now()}) })
			return
		case err == nil:
			for ; stored < upTo; stored++ {
				acknowledged[stored] = time.Now()
			}
			h.update(func() { h.Acknowledged = upTo })
			l.pace(ctx, h.Plan.Pause)
		case code == "event_gap":
			var run rig.Run
			if l.insist(ctx, gateway, limit, func(ctx context.Context, g *rig.Client) (err error) { run, err = g.Run(ctx, h.ID); return err }) == nil && run.Events < stored {
				stored = run.Events
				h.update(func() { h.Acknowledged, h.Gaps = stored, append(h.Gaps, gap{stored, acknowledged[stored]}) })
			}
		case code == "not_found":
			h.update(func() { h.Readers = append(h.Readers, reading{Refused: true}) })
			return
		case lostToCancel(h, err):
			return
		default:
			h.refused("push", err)
			l.cancel(ctx, h, gateway) // the seed has failed; do not keep its readers waiting
			return
		}
		h.update(func() { h.AcknowledgedAt = slices.Clone(acknowledged) })
	}
}

func (l *load) upload(ctx context.Context, g *rig.Client, h *history, after, upTo int) error {
	body, w := io.Pipe()
	written := make(chan struct{})
	go func() {
		defer close(written)
		for n := after + 1; n <= upTo; n++ {
			var fresh bool
			h.update(func() { fresh, h.Calls[0].Sent = n > h.Calls[0].Sent, max(n, h.Calls[0].Sent) })
			if _, err := fmt.Fprintln(w, eventData(h.ID, 0, n)); err != nil {
				return
			}
			if fresh && n < upTo && n%h.Plan.Burst == 0 {
				l.pace(ctx, h.Plan.Pause)
			}
		}
		_ = w.Close()
	}()
	err := g.Post(ctx, rig.RunPath(h.ID)+"/events?end="+strconv.FormatBool(after == upTo), body, nil, "Content-Type", "application/x-ndjson", "Rejoin-Event-Index", strconv.Itoa(after))
	_ = body.Close()
	<-written
	return err
}
