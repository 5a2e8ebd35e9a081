package main

import (
	"fmt"
	"sync"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// source is where a run's events come from. Those of proxied runs are also the
// names of the backends.
type source string

const (
	plain       source = "plain" // cannot be resumed
	checkpoints source = "checkpoint"
	lastEventID source = "last-event-id"
	fromScratch source = "restart"
	posted      source = "posted"   // pushed, a request for each few events
	uploaded    source = "uploaded" // pushed, in long streamed uploads
)

func (s source) pushed() bool { return s == posted || s == uploaded }

// plan is what the seed decides about a run.
type plan struct {
	Source source
	// Events are numbered from 1 and come Burst at a time, Pause apart.
	Events, Burst int
	Pause         time.Duration
	// SaveEvery is the number of events between checkpoints.
	SaveEvery int
	// Truncate makes the backend stop in the middle of one more event, the first time that it gets so far.
	Truncate bool
	// CancelAfter is when to cancel the run; 0 is never.
	CancelAfter time.Duration
	Readers     int
}

// call is what one backend request, or the pusher, sent. Each fact is noted
// before its bytes are written.
type call struct {
	// It sent the events after After, up to and including Sent.
	After, Sent int
	Finished    bool
	At          time.Time
}

// eventFormat holds an event's run, call and number, as a JSON string.
const eventFormat = `"%s %d %d"`

func eventData(run string, call, n int) string { return fmt.Sprintf(eventFormat, run, call, n) }

type span struct{ From, To time.Time }

func (s span) overlaps(other span) bool { return s.From.Before(other.To) && other.From.Before(s.To) }

// fault lasts from its start until the system has recovered from it.
type fault struct {
	span
	Kind, Target  string
	LosesProducer bool
	// In a power cut, Flushed has the instant that each stream went back to, if it lost anything.
	Flushed map[string]time.Time
	Cut     time.Time
}

// told is a status in a reply.
type told struct {
	Status string
	At     time.Time
}

// gap is a push that was refused, since the run had only Have events. The next had been acknowledged at Acknowledged.
type gap struct {
	Have         int
	Acknowledged time.Time
}

// reading is the events that one reader got, from the run's start and across reconnects.
type reading struct {
	Events []rig.Event
	At     []time.Time
	// Refused means that its cursor was then refused, or its run not found.
	Refused bool
}

// history is all that was observed of one run, from outside.
type history struct {
	ID   string
	Plan plan
	Life span

	// mu guards what follows while the run is live.
	mu    sync.Mutex
	Calls []call
	// Cut means that a call has been truncated on purpose.
	Cut bool
	// Acknowledged is the number of pushed events that got a 2xx.
	Acknowledged   int
	AcknowledgedAt []time.Time // for each event
	CancelSent     bool
	// Started is when the start got its reply.
	Started time.Time
	// Gaps are the times that a push was told that the run lacks events which were acknowledged.
	Gaps []gap
	// Vanished means that the run was not found.
	Vanished bool
	// Told holds the statuses in replies to cancel and end.
	Told []told
	// Refusals are the replies that a correct client should never get.
	Refusals []string
	// Readers holds the events with ids that each reader got, across reconnects.
	Readers    []reading
	Reconnects int
	// Stalls are the times that a reader waited unusually long for an event.
	Stalls []span

	// These are read once all faults are over.
	Final     rig.Run
	EndedAt   time.Time
	Replay    []rig.Event
	RawReplay []rig.Event
}

func (h *history) update(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
}

func (h *history) refused(what string, err error) {
	h.update(func() { h.Refusals = append(h.Refusals, fmt.Sprintf("%s: %v", what, err)) })
}
