package main

import (
	"encoding/json"
	"fmt"
	"math/big"
	"slices"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// The kinds of violation.
const (
	loss           = "loss"
	duplicate      = "duplicate"
	reordering     = "reordering"
	invention      = "event that was never sent"
	staleWrite     = "write by a replaced producer"
	badRewind      = "bad rewind"
	disagreement   = "views disagree"
	falseCompleted = "false completed"
	notOneEnd      = "not exactly one end"
	unfinished     = "unfinished"
	needlessEnd    = "failure or cancel without cause"
	billedTwice    = "request sent twice"
	refusal        = "refused"
	reusedID       = "id given to two events"
)

type violation struct{ kind, detail string }

// checker judges one history. It uses nothing but what was observed from outside.
type checker struct {
	*history
	faults []fault
	found  []violation
}

// check returns the first violation of each kind in a history.
func check(h *history, faults []fault) []violation {
	h.mu.Lock() // a backend call may outlive its run
	defer h.mu.Unlock()
	c := &checker{history: h, faults: faults}
	for _, text := range h.Refusals {
		c.report(refusal, "%s", text)
	}
	if h.Vanished {
		c.vanished()
		return c.found
	}
	if !h.Final.Ended() {
		c.report(unfinished, "its status is %q", h.Final.Status)
		return c.found
	}

	if h.EndedAt.After(h.Life.To) { // a power cut took back the end that its readers had
		h.Life.To = h.EndedAt
	}
	kept := c.view("the replay", h.Replay)
	for i, r := range h.Readers {
		c.reading(fmt.Sprint("reader ", i+1), r)
	}
	if len(kept) < h.Acknowledged && (len(kept) >= len(h.AcknowledgedAt) || !c.mayLose(h.AcknowledgedAt[len(kept)])) {
		c.report(loss, "%d events were acknowledged and %d are stored", h.Acknowledged, len(kept))
	}
	for _, gap := range h.Gaps {
		if !c.mayLose(gap.Acknowledged) {
			c.report(loss, "event %d was acknowledged, and later missing", gap.Have+1)
		}
	}
	for _, told := range h.Told {
		if told.Status != h.Final.Status && !c.mayLose(told.At) {
			c.report(notOneEnd, "a client was told %q, but the run is %s", told.Status, h.Final.Status)
		}
	}
	for i, call := range h.Calls {
		if h.Plan.Source == plain && i < len(h.Calls)-1 && !c.mayLose(call.At) {
			c.report(billedTwice, "a backend that cannot resume was called %d times", len(h.Calls))
		}
	}
	c.outcome(kept)
	return c.found
}

func (c *checker) report(kind, format string, args ...any) {
	if !slices.ContainsFunc(c.found, func(v violation) bool { return v.kind == kind }) {
		c.found = append(c.found, violation{kind, fmt.Sprintf(format, args...)})
	}
}

// view checks one reading of the run and returns the events that no rewind voided.
func (c *checker) view(name string, events []rig.Event) []rig.Event {
	c.ids(name, events)
	var kept []rig.Event
	ends, writer := 0, 0
	for i, event := range events {
		switch event.Name {
		case "rejoin.end":
			ends++
			var end rig.Run
			if json.Unmarshal([]byte(event.Data), &end) != nil || end.Status != c.Final.Status || end.Reason != c.Final.Reason {
				c.report(notOneEnd, "%s ends with %s, but the run is %s", name, event.Data, c.Final.Status)
			}
			if i != len(events)-1 {
				c.report(notOneEnd, "%s goes on after its end", name)
			}
		case "rejoin.rewind":
			kept = c.rewind(name, kept, event)
		default:
			writer = c.next(name, events[i:], len(kept), writer)
			kept = append(kept, event)
		}
	}
	if ends != 1 {
		c.report(notOneEnd, "%s has %d ends", name, ends)
	}
	return kept
}

// ids checks that ids rise as decimal numbers.
func (c *checker) ids(name string, events []rig.Event) {
	previous := new(big.Rat)
	for _, event := range events {
		id, ok := new(big.Rat).SetString(event.ID)
		switch {
		case !ok:
			c.report(invention, "%s has the id %q", name, event.ID)
			return
		case id.Cmp(previous) == 0:
			c.report(duplicate, "%s has the id %s twice", name, event.ID)
		case id.Cmp(previous) < 0:
			c.report(reordering, "%s has the id %s after a higher one", name, event.ID)
		}
		previous = id
	}
}

// origin reads the call and number from an event, if this run's writers sent it.
func (c *checker) origin(event rig.Event) (index, n int, sent bool) {
	var run string
	_, err := fmt.Sscanf(event.Data, eventFormat, &run, &index, &n)
	return index, n, err == nil && event.Name == "" && event.Data == eventData(c.ID, index, n) &&
		index >= 0 && index < len(c.Calls) && c.Calls[index].After < n && n <= c.Calls[index].Sent
}

// next checks that the first of rest follows have events, and returns its call.
func (c *checker) next(name string, rest []rig.Event, have, writer int) int {
	index, n, sent := c.origin(rest[0])
	missingComesLater := func(e rig.Event) bool { i, m, _ := c.origin(e); return i == index && m == have+1 }
	switch {
	case !sent:
		c.report(invention, "%s has %+v", name, rest[0])
		return writer
	case n <= have:
		c.report(duplicate, "%s has event %d after %d", name, n, have)
	case n > have+1 && slices.ContainsFunc(rest, missingComesLater):
		c.report(reordering, "%s has event %d before %d", name, n, have+1)
	case n > have+1:
		c.report(loss, "%s goes from event %d to %d", name, have, n)
	case index != writer && c.Calls[index].After != have:
		// A call's events can only begin where that call began.
		c.report(staleWrite, "%s has event %d from call %d after events of call %d", name, n, index+1, writer+1)
	}
	return index
}

// rewind applies a rewind, which must go back to the last checkpoint and no further.
func (c *checker) rewind(name string, kept []rig.Event, event rig.Event) []rig.Event {
	var target struct {
		To string `json:"to"`
	}
	_ = json.Unmarshal([]byte(event.Data), &target) // bad data names no event
	keep := 1 + slices.IndexFunc(kept, func(e rig.Event) bool { return e.ID == target.To })
	var allowed bool
	switch every := c.Plan.SaveEvery; c.Plan.Source {
	case checkpoints:
		// Storing the event after a checkpoint proves that the checkpoint was stored.
		allowed = keep > 0 && keep%every == 0 && len(kept)-keep <= every
	case fromScratch:
		allowed = target.To == "0"
	case plain, lastEventID, posted, uploaded:
	}
	if !allowed {
		c.report(badRewind, "%s rewinds from event %d to %d (%s)", name, len(kept), keep, event.Data)
	}
	return kept[:keep]
}

func (c *checker) sameAsReplay(name string, events []rig.Event) {
	if slices.Equal(events, c.Replay) {
		return
	}
	c.report(disagreement, "%s got %d events, which are not the replay's %d", name, len(events), len(c.Replay))
	for _, event := range events {
		if !slices.Contains(c.Replay, event) {
			c.report(loss, "%s was shown %+v, which is no longer stored", name, event)
		}
	}
}

func (c *checker) outcome(kept []rig.Event) {
	var justified bool
	switch c.Final.Status + "/" + c.Final.Reason {
	case "completed/":
		justified = true
		if finished := slices.ContainsFunc(c.Calls, func(c call) bool { return c.Finished }); !finished || len(kept) != c.Plan.Events {
			c.report(falseCompleted, "it has %d of %d events; its writer finished: %t", len(kept), c.Plan.Events, finished)
		}
		if !slices.EqualFunc(c.RawReplay, kept, func(a, b rig.Event) bool { return a.Name == b.Name && a.Data == b.Data }) {
			c.report(disagreement, "the raw view's %d events are not the event view's %d", len(c.RawReplay), len(kept))
		}
	case "cancelled/requested":
		justified = c.CancelSent
	case "failed/truncated":
		cut := c.Plan.Truncate && len(kept) == c.Plan.Events
		// The last release does not call a backend again.
		early := slices.ContainsFunc(c.faults, func(f fault) bool { return f.Kind == upgradeName && c.Life.From.Before(f.To) })
		justified = cut && early || !c.resumable(len(kept)) && (cut || c.metBackendsDeath())
	case "failed/backend_unreachable": // a first call is not repeated
		justified = c.Final.Events == 0 && c.Final.Attempt == 1 && c.metBackendsDeath()
	case "failed/producer_lost":
		justified = !c.resumable(len(kept)) &&
			slices.ContainsFunc(c.faults, func(f fault) bool { return f.LosesProducer && f.overlaps(c.Life) }) ||
			c.lostToPowerCut(len(kept))
	}
	if !justified {
		c.report(needlessEnd, "%s/%s after %d events: %s", c.Final.Status, c.Final.Reason, len(kept), c.Final.Error)
	}
}

func (c *checker) metBackendsDeath() bool {
	return slices.ContainsFunc(c.faults, func(f fault) bool { return f.Kind == backendKilled && f.overlaps(c.Life) })
}

// resumable reports whether a run with that many stored events must survive the
// loss of its producer or its backend.
func (c *checker) resumable(stored int) bool {
	switch c.Plan.Source {
	case plain:
		return false
	case checkpoints:
		return stored > c.Plan.SaveEvery
	case lastEventID:
		return stored > 0
	default:
		return true
	}
}
