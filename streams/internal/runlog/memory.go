package runlog

import (
	"context"
	"errors"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// What readers take of the process's memory budget. A record is held as it was stored, and again as frames.
const (
	recordCopies = 3
	maxPageCost  = recordCopies*(maxPageBytes+format.MaxPart) + maxPageRecords*recordOverhead
	// A reader may hold uncounted bytes without asking: whoever made it has counted as much.
	uncounted = 8 << 10
	// roomWait is how long a reader waits for memory before it sends a heartbeat and asks again.
	roomWait = time.Second
	// requestWait is how long a stored request waits for it.
	requestWait = 10 * time.Second
)

// errNoRoom stops a walk before a large event, which it must wait for with nothing held.
var errNoRoom = errors.New("no memory for a large event")

func await(ctx context.Context, hold *fair.Hold, n int64, longest time.Duration) error {
	if err := hold.Wait(ctx, n, time.Now(), longest); err != nil {
		return jet.Passing(err)
	}
	return nil
}

// HoldRequest waits for the memory to read a run's request and store it again.
func (l *Log) HoldRequest(ctx context.Context, scope format.Scope, run *format.Snapshot) (release func(), err error) {
	hold := l.memory.Hold(fair.Party(scope))
	return hold.Release, await(ctx, &hold, 3*run.RequestSize, requestWait)
}

func (p *page) cost() int64 { return int64(recordCopies*p.size + recordOverhead*len(p.records)) }

// eventCost is for reading the large event that rec is the first part of, and the pages that hold it.
func eventCost(run *format.Snapshot, rec *format.Stored) int64 {
	whole := int64(rec.State.Whole)
	if whole == 0 { // format 1
		whole = run.Limits.MaxEventSize
	}
	return 2*whole + format.LineFraming*int64(rec.State.Lines) + min(recordCopies*whole, maxPageCost)
}

func opensEvent(rec *format.Stored) bool {
	return rec.State.Kind == format.KindPart && rec.State.Parts == 0
}
