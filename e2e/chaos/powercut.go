package main

import (
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// What a power cut may lose, and nothing else:
//
//   - Of a run's log, the tail that was stored after the log's last flush: events, its end, even its start.
//     With that goes what clients were told of it, and the note that its backend was called.
//   - Its producer, and so a run that has nothing to resume from.
//   - Its checkpoint, if the log and the checkpoints went back to different instants.
//
// A reader that was shown a lost tail must be refused. It may never be given more.

// logOf names the stream of a run's log, as docs/formats.md says.
func logOf(id string) string {
	return fmt.Sprint("REJOIN_RUNS_", crc32.ChecksumIEEE([]byte("default."+id))%shards)
}

// mayLose reports whether something that was seen at a time may be of a tail that the run's log has lost.
// It may still have been on its way to the client while the power was off.
func (c *checker) mayLose(seen time.Time) bool {
	return slices.ContainsFunc(c.faults, func(f fault) bool {
		flushed, lost := f.Flushed[logOf(c.ID)]
		return lost && seen.After(flushed) && seen.Before(f.To) && c.Life.From.Before(f.Cut)
	})
}

func (c *checker) vanished() {
	if !c.mayLose(c.Started) {
		c.report(loss, "the run is gone")
	}
}

// reading checks what one reader got against the replay.
func (c *checker) reading(name string, r reading) {
	common := 0
	for common < min(len(r.Events), len(c.Replay)) && r.Events[common] == c.Replay[common] {
		common++
	}
	if common == len(r.Events) && r.Refused {
		c.report(refusal, "%s was refused after %d events, which are all stored", name, common)
		return
	}
	if common == len(r.Events) || common >= len(r.At) || !c.mayLose(r.At[common]) {
		c.view(name, r.Events)
		c.sameAsReplay(name, r.Events)
		return
	}
	// The rest is a lost tail, so all of it must have been stored before one cut.
	c.ids(name, r.Events)
	for i, event := range r.Events[common:] {
		if !c.mayLose(r.At[common+i]) || slices.Contains(c.Replay, event) {
			c.report(disagreement, "%s was shown %+v, which is lost, and went on with %+v", name, r.Events[common], event)
		}
		if slices.ContainsFunc(c.Replay, func(e rig.Event) bool { return e.ID == event.ID && e != event }) {
			c.report(reusedID, "%s was shown %+v, and that id is now another event's", name, event)
		}
	}
	if !r.Refused && r.Events[len(r.Events)-1].Name != "rejoin.end" {
		c.report(disagreement, "%s was shown a lost tail, and never told", name)
	}
}

// lostToPowerCut reports whether a power cut explains that a run with so many events lost its producer for good.
func (c *checker) lostToPowerCut(stored int) bool {
	return slices.ContainsFunc(c.faults, func(f fault) bool {
		log, logLost := f.Flushed[logOf(c.ID)]
		blobs := f.Flushed["REJOIN_BLOBS"]
		checkpointGone := c.Plan.Source == checkpoints && !log.Equal(blobs) && strings.Contains(c.Final.Error, "no longer stored")
		// A checkpoint that was lost matters only at the next takeover, which may come with a later fault.
		return f.Flushed != nil && f.overlaps(c.Life) && (checkpointGone || logLost && !c.resumable(stored))
	})
}
