package main

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

func event(id string, call, n int) rig.Event { return rig.Event{ID: id, Data: eventData("r", call, n)} }

func during(from, to int64) span { return span{time.Unix(from, 0), time.Unix(to, 0)} }

// store sets every view of the run to events and an end.
func store(h *history, status, reason string, events ...rig.Event) *history {
	h.Final = rig.Run{Status: status, Reason: reason}
	h.Replay = append(slices.Clone(events), rig.Event{ID: "99", Name: "rejoin.end", Data: `{"status":"` + status + `","reason":"` + reason + `"}`})
	h.Readers = []reading{{Events: slices.Clone(h.Replay)}, {Events: slices.Clone(h.Replay)}}
	h.RawReplay = slices.Clone(events)
	return h
}

// takenOver lost its producer after event 3 and went on from a checkpoint at 2.
func takenOver() *history {
	h := &history{
		ID: "r", Life: during(10, 20), Plan: plan{Source: checkpoints, Events: 5, SaveEvery: 2},
		Calls: []call{{After: 0, Sent: 4}, {After: 2, Sent: 5, Finished: true}},
	}
	store(h, "completed", "",
		event("8", 0, 1), event("8.001", 0, 2), event("10", 0, 3),
		rig.Event{ID: "11", Name: "rejoin.rewind", Data: `{"to":"8.001"}`},
		event("12", 1, 3), event("13", 1, 4), event("14", 1, 5))
	h.RawReplay = slices.Delete(h.RawReplay, 2, 4)
	return h
}

func cancelledPush() *history {
	h := &history{
		ID: "r", Life: during(10, 20), Plan: plan{Source: posted, Events: 5},
		Calls: []call{{Sent: 3}}, Acknowledged: 2, CancelSent: true, Told: []told{{Status: "cancelled"}},
	}
	return store(h, "cancelled", "requested", event("1", 0, 1), event("2", 0, 2))
}

func lostPlain() *history {
	h := &history{ID: "r", Life: during(10, 20), Plan: plan{Source: plain, Events: 5}, Calls: []call{{Sent: 4}}}
	return store(h, "failed", "producer_lost", event("1", 0, 1), event("2", 0, 2), event("3", 0, 3))
}

func truncated() *history {
	h := &history{ID: "r", Life: during(10, 20), Plan: plan{Source: plain, Events: 1, Truncate: true}, Calls: []call{{Sent: 1}}}
	return store(h, "failed", "truncated", event("1", 0, 1))
}

func brokenOff() *history {
	h := &history{ID: "r", Life: during(70, 80), Plan: plan{Source: plain, Events: 5}, Calls: []call{{Sent: 3}}}
	return store(h, "failed", "truncated", event("1", 0, 1), event("2", 0, 2))
}

func at(second int64) time.Time { return time.Unix(second, 0) }

// cutOff had event 2 shown after its log's last flush, and went on from event 1 after the power cut.
func cutOff() *history {
	h := &history{
		ID: "r", Life: during(40, 60), Started: at(40), Plan: plan{Source: lastEventID, Events: 3},
		Calls: []call{{Sent: 2}, {After: 1, Sent: 3, Finished: true}},
	}
	store(h, "completed", "", event("8", 0, 1), event("10.000482913", 1, 2), event("11.000482913", 1, 3))
	h.Readers[1] = reading{Events: []rig.Event{event("8", 0, 1), event("9", 0, 2)}, At: []time.Time{at(43), at(45)}, Refused: true}
	return h
}

func lostStart() *history {
	return &history{ID: "r", Life: during(45, 60), Started: at(45), Vanished: true, Plan: plan{Source: posted}}
}

func faults() []fault {
	return []fault{
		{span: during(74, 76), Kind: backendKilled},
		{span: during(12, 15), LosesProducer: true}, {span: during(32, 35)},
		{span: during(42, 50), Cut: at(46), Flushed: map[string]time.Time{logOf("r"): at(44)}},
	}
}

// everywhere plants the same fault in the store and in what every reader saw, so
// that comparing views cannot find it.
func everywhere(change func([]rig.Event) []rig.Event) func(*history) {
	return func(h *history) {
		h.Replay = change(h.Replay)
		h.Readers = []reading{{Events: h.Replay}}
	}
}

func oneReader(change func([]rig.Event) []rig.Event) func(*history) {
	return func(h *history) { h.Readers[1].Events = change(h.Readers[1].Events) }
}

func drop(i int) func([]rig.Event) []rig.Event {
	return func(e []rig.Event) []rig.Event { return slices.Delete(e, i, i+1) }
}

func insert(i int, extra rig.Event) func([]rig.Event) []rig.Event {
	return func(e []rig.Event) []rig.Event { return slices.Insert(e, i, extra) }
}

func setData(i int, data string) func([]rig.Event) []rig.Event {
	return func(e []rig.Event) []rig.Event { e[i].Data = data; return e }
}

func TestCheckerCatchesEachPlantedFault(t *testing.T) {
	for _, tc := range []struct {
		name  string
		base  func() *history
		plant func(*history)
		want  string
	}{
		{"a reader misses an event", takenOver, oneReader(drop(5)), loss},
		{"the store loses an event", takenOver, everywhere(drop(5)), loss},
		{"the store loses an acknowledged tail", cancelledPush, everywhere(drop(1)), loss},
		{"the store loses a tail that was shown", lostPlain, func(h *history) { h.Replay = drop(2)(h.Replay) }, loss},
		{"a reader misses the tail", lostPlain, oneReader(drop(2)), disagreement},
		{"a reader gets an event again", takenOver, oneReader(insert(6, event("13", 1, 4))), duplicate},
		{"an append is stored twice", takenOver, everywhere(insert(6, event("13.001", 1, 4))), duplicate},
		{"a takeover is not rewound", takenOver, everywhere(drop(3)), duplicate},
		{"a reader gets two events swapped", takenOver, oneReader(func(e []rig.Event) []rig.Event { e[5], e[6] = e[6], e[5]; return e }), reordering},
		{"two events are stored swapped", takenOver, everywhere(func(e []rig.Event) []rig.Event { e[5].Data, e[6].Data = e[6].Data, e[5].Data; return e }), reordering},
		{"another run's event gets in", takenOver, everywhere(setData(0, eventData("other", 0, 1))), invention},
		{"an event is beyond what was sent", lostPlain, func(h *history) { h.Calls[0].Sent = 2 }, invention},
		{"the old producer writes after the new", takenOver, everywhere(setData(5, eventData("r", 0, 4))), staleWrite},
		{"a rewind misses the checkpoint", takenOver, everywhere(setData(3, `{"to":"8"}`)), badRewind},
		{"a rewind passes a stored checkpoint", takenOver, everywhere(setData(3, `{"to":"0"}`)), badRewind},
		{"the raw view keeps a voided event", takenOver, func(h *history) { h.RawReplay[2] = event("10", 0, 3) }, disagreement},
		{"completed with events missing", takenOver, everywhere(drop(6)), falseCompleted},
		{"completed though the backend was cut off", truncated, func(h *history) { store(h, "completed", "", event("1", 0, 1)) }, falseCompleted},
		{"two ends", takenOver, everywhere(func(e []rig.Event) []rig.Event { return append(e, e[7]) }), notOneEnd},
		{"a reader gets no end", takenOver, oneReader(drop(7)), notOneEnd},
		{"an event follows the end", lostPlain, everywhere(insert(4, event("100", 0, 4))), notOneEnd},
		{"a reader gets another end", takenOver, oneReader(setData(7, `{"status":"failed"}`)), notOneEnd},
		{"a client is told another end", cancelledPush, func(h *history) { h.Told = append(h.Told, told{Status: "completed"}) }, notOneEnd},
		{"a run is left running", takenOver, func(h *history) { h.Final.Status = "running" }, unfinished},
		{"cancelled by nobody", cancelledPush, func(h *history) { h.CancelSent = false }, needlessEnd},
		{"failed though it had a checkpoint", lostPlain, func(h *history) { h.Plan.Source, h.Plan.SaveEvery = checkpoints, 2 }, needlessEnd},
		{"failed under a fault that spares producers", lostPlain, func(h *history) { h.Life = during(30, 40) }, needlessEnd},
		{"truncated though the backend was whole", truncated, func(h *history) { h.Plan.Truncate = false }, needlessEnd},
		{"truncated though it could resume", truncated, func(h *history) { h.Plan.Source = lastEventID }, needlessEnd},
		{"truncated though the backend lived", brokenOff, func(h *history) { h.Life = during(10, 20) }, needlessEnd},
		{"a backend's death fails a run that had a checkpoint", brokenOff, func(h *history) { h.Plan.Source, h.Plan.SaveEvery = checkpoints, 1 }, needlessEnd},
		{"a run does not wait for its backend", brokenOff, func(h *history) { store(h, "failed", "backend_unreachable", event("1", 0, 1)).Final.Attempt = 2 }, needlessEnd},
		{"a backend that cannot resume is called again", lostPlain, func(h *history) { h.Calls = append(h.Calls, call{}) }, billedTwice},
		{"a valid cursor is refused", takenOver, func(h *history) { h.Refusals = []string{"HTTP 400"} }, refusal},
		{"a cursor is refused though its event is stored", cutOff, func(h *history) { h.Readers[1].Events = h.Replay[:2] }, refusal},
		{"a power cut loses what was flushed", cutOff, func(h *history) { h.Readers[1].At[1] = at(43) }, loss},
		{"a power cut loses a start that was flushed", lostStart, func(h *history) { h.Started = at(43) }, loss},
		{"a start is lost with no power cut", lostStart, func(h *history) { h.Life, h.Started = during(51, 60), at(51) }, loss},
		{"a power cut loses a push that was flushed", cutOff, func(h *history) { h.Gaps = []gap{{0, at(43)}} }, loss},
		{"a power cut takes back an end that was flushed", cutOff, func(h *history) { h.Told = []told{{"cancelled", at(43)}} }, notOneEnd},
		{"a run that lost its job stays running", cutOff, func(h *history) { h.Final.Status = "running" }, unfinished},
		{"an id is given out again", cutOff, func(h *history) { h.Readers[1].Events[1].ID = "10.000482913" }, reusedID},
		{"a reader resumes from a lost event into others", cutOff, func(h *history) {
			r := &h.Readers[1]
			r.Events, r.At, r.Refused = append(r.Events, h.Replay[2:]...), append(r.At, at(49), at(49)), false
		}, disagreement},
		{"a later reader gets lost events from a segment", cutOff, func(h *history) {
			h.Readers[0].Events[1], h.Readers[0].At = event("9", 0, 2), []time.Time{at(55), at(55), at(55), at(55)}
		}, disagreement},
		{"a power cut fails a run that could resume", cutOff, func(h *history) { store(h, "failed", "producer_lost", event("8", 0, 1)) }, needlessEnd},
	} {
		t.Run(tc.name, func(t *testing.T) {
			h := tc.base()
			if found := check(h, faults()); len(found) > 0 {
				t.Fatalf("before the fault was planted: %v", found)
			}
			tc.plant(h)
			if found := check(h, faults()); !slices.ContainsFunc(found, func(v violation) bool { return v.kind == tc.want }) {
				t.Errorf("found %v, want %q", found, tc.want)
			}
		})
	}
}

func TestCheckerCatchesAnyDropRepeatOrSwapInTheStore(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 200 {
		h := takenOver()
		h.Readers = nil
		i, j := random.IntN(len(h.Replay)), random.IntN(len(h.Replay))
		switch op := random.IntN(3); {
		case op == 0 && i != 2: // only a reader could miss the voided event
			h.Replay = drop(i)(h.Replay)
		case op == 1 && i != j:
			h.Replay[i], h.Replay[j] = h.Replay[j], h.Replay[i]
		default:
			h.Replay = insert(j, h.Replay[i])(h.Replay)
		}
		if len(check(h, faults())) == 0 {
			t.Fatalf("passed: %v", h.Replay)
		}
	}
}

func TestStallCountsForTheFaultInWhichItEnds(t *testing.T) {
	histories := []*history{{Stalls: []span{during(0, 9), during(11, 14)}}, {Stalls: []span{during(14, 19), during(20, 31)}}}
	if got := longestStall(faults()[1], histories); got != 3*time.Second {
		t.Errorf("got %s, want 3s", got)
	}
}
