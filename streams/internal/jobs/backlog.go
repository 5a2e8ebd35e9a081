package jobs

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

// A queue is in order of time, so a producer without room goes on looking through it for someone whose
// turn it is. It keeps the oldest jobs of each party for a moment, and has the others offered again later.
const (
	maxHold = 2 * time.Second
	// A job is put off by its age, within these bounds, so that a long backlog is not looked through too often.
	minDelay, maxDelay = time.Second, 30 * time.Second
)

// Needs says whose job it is, and how large its request is, if that is known.
func (j *Job) Needs() (owner format.Scope, request int64) {
	return format.Scope{Tenant: j.entry.Tenant, User: j.entry.Owner}, j.entry.Size
}

// Wait is for package producer. It resizes a hold once it is the job's turn, or else gives the job back and returns false.
func (j *Job) Wait(ctx context.Context, hold *fair.Hold, n int64) bool {
	if hold.Resize(n) == nil {
		return true
	}
	began, longest := time.Now(), min(j.lease/3, maxHold)
	// Whatever of these is lost, the lease makes good.
	switch err := hold.Wait(ctx, n, j.entry.Time, longest); {
	case err == nil:
		_ = j.msg.InProgress()
		return true
	case ctx.Err() != nil || time.Since(began) >= longest:
		_ = j.msg.Nak()
	default:
		delay := min(max(time.Since(j.entry.Time), minDelay), maxDelay)
		_ = j.msg.NakWithDelay(delay/2 + rand.N(delay/2))
	}
	return false
}
