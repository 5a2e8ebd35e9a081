package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// tally counts what a seed, or several, did.
type tally struct {
	faults, runs, stored, delivered, reconnects, rewinds int
	// outcomes counts runs by status and by reason.
	outcomes map[string]int
	took     time.Duration
}

func count(results ...result) tally {
	t := tally{outcomes: map[string]int{}}
	for _, res := range results {
		t.faults += len(res.faults)
		t.runs += len(res.histories)
		t.took += res.took
		t.outcomes["compacted"] += res.compacted
		for _, h := range res.histories {
			t.outcomes[h.Final.Status]++
			t.outcomes[h.Final.Reason]++
			if h.Vanished {
				t.outcomes["vanished"]++
			}
			t.reconnects += h.Reconnects
			t.stored += h.Final.Events
			for _, r := range h.Readers {
				if t.delivered += len(r.Events); r.Refused {
					t.outcomes["refused"]++
				}
			}
			for _, event := range h.Replay {
				if event.Name == "rejoin.rewind" {
					t.rewinds++
				}
			}
		}
	}
	return t
}

func (t tally) row(name, verdict string) string {
	return fmt.Sprintf("| %s | %s | %d | %d | %d | %d | %d | %d | %d | %d | %d | %d | %d | %d | %d | %d | %.0f s |\n", name, verdict, t.faults, t.runs,
		t.outcomes["completed"], t.outcomes["cancelled"], t.outcomes["truncated"], t.outcomes["backend_unreachable"], t.outcomes["producer_lost"],
		t.outcomes["vanished"], t.outcomes["refused"], t.rewinds, t.stored, t.delivered, t.reconnects, t.outcomes["compacted"], t.took.Seconds())
}

// longestStall is the longest that any reader waited for an event that came during
// a fault or its recovery.
func longestStall(f fault, histories []*history) time.Duration {
	var longest time.Duration
	for _, h := range histories {
		for _, stall := range h.Stalls {
			if stall.To.After(f.From) && !stall.To.After(f.To) {
				longest = max(longest, stall.To.Sub(stall.From))
			}
		}
	}
	return longest
}

func showStall(d time.Duration) string {
	if d == 0 {
		return fmt.Sprintf("under %.1f s", notableWait.Seconds())
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}

// report gives two Markdown tables: one of seeds and one of kinds of fault.
func report(results []result) string {
	var out strings.Builder
	out.WriteString("| Seed | Result | Faults | Runs | Completed | Cancelled | `truncated` | `backend_unreachable` | `producer_lost` | Starts lost to a power cut | Readers sent back by one | Rewinds | Events stored | Deliveries | Reconnects | Compacted | Time |\n")
	out.WriteString("|---|---|" + strings.Repeat("--:|", 15) + "\n")
	passed := 0
	stalls := map[string][]time.Duration{}
	for _, res := range results {
		verdict := "FAILED"
		if res.err == nil {
			verdict = "passed"
			passed++
		}
		out.WriteString(count(res).row(fmt.Sprint(res.seed), verdict))
		for _, f := range res.faults {
			stalls[f.Kind] = append(stalls[f.Kind], longestStall(f, res.histories))
		}
	}
	if len(results) > 1 {
		out.WriteString(count(results...).row("All", fmt.Sprintf("%d of %d", passed, len(results))))
	}

	out.WriteString("\n| Fault | Times | Longest stall, median of the times | Longest stall of all |\n|---|--:|--:|--:|\n")
	for _, kind := range slices.CompactFunc(faultKinds(), func(a, b faultKind) bool { return a.name == b.name }) {
		if times := slices.Sorted(slices.Values(stalls[kind.name])); len(times) > 0 {
			fmt.Fprintf(&out, "| %s | %d | %s | %s |\n", kind.name, len(times), showStall(times[len(times)/2]), showStall(times[len(times)-1]))
		}
	}
	return out.String()
}
