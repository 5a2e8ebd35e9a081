package gateway

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"
)

var errDraining = errors.New("this gateway is shutting down; connect again")

// Drain makes the gateway unready, gives load balancers the drain delay to
// notice, and then closes each reader and upload between two events, at a
// random time within the drain spread. It returns when they are closed.
func (g *Gateway) Drain(ctx context.Context) {
	g.unready.Store(true)
	select {
	case <-time.After(g.opts.DrainDelay):
	case <-ctx.Done():
	}
	g.closeAll()
	// A stalled reader is left to its write timeout.
	ctx, cancel := context.WithTimeout(ctx, g.opts.DrainSpread+time.Second)
	defer cancel()
	for poll := time.Tick(10 * time.Millisecond); g.streams.Used() > 0; {
		select {
		case <-poll:
		case <-ctx.Done():
			return
		}
	}
}

// untilDrained returns a context that also ends, with errDraining, at its turn in a drain.
func (g *Gateway) untilDrained(parent context.Context) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	disarm := context.AfterFunc(g.closing, func() {
		select {
		case <-time.After(rand.N(g.opts.DrainSpread + 1)):
			cancel(errDraining)
		case <-ctx.Done():
		}
	})
	return ctx, func(cause error) {
		disarm()
		cancel(cause)
	}
}
