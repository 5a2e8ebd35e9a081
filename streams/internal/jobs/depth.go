package jobs

import (
	"context"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Any caller can name a task, so queues that nobody serves are listed only up to here.
const maxUnserved = 50

// QueueHealth counts the unfinished runs of one backend or task.
type QueueHealth struct {
	Name    string `json:"name"`
	Waiting uint64 `json:"waiting"`
	Running uint64 `json:"running"`
	// Stranded is those that wait with no producer up. A task that none has ever offered does not count: any caller can name one.
	Stranded uint64 `json:"stranded"`
}

// Depths counts jobs by subject, which also shows a queue that no producer has ever served.
// doing, which is called only if there are jobs for producers, gives the runs under way for each queue that has one up.
func (js *Jobs) Depths(ctx context.Context, doing func() map[string]int) ([]QueueHealth, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*jet.TryTimeout)
	defer cancel()
	info, err := js.conn.StreamInfo(ctx, format.JobStream, "rejoin.job.>")
	if err != nil {
		return nil, err
	}
	jobs := map[string]uint64{}
	for subject, count := range info.State.Subjects {
		jobs[format.QueueOf(subject)] += count
	}
	var up map[string]int
	if info.State.Msgs > jobs[PushQueue] {
		up = doing()
	}
	stream, err := js.conn.JS.Stream(ctx, format.JobStream)
	if err != nil {
		return nil, err
	}
	served, consumers := map[string]bool{PushQueue: true}, stream.ConsumerNames(ctx)
	for name := range consumers.Name() {
		jobs[name] += 0
		served[name] = true
	}
	all, unserved, others := []QueueHealth{}, 0, QueueHealth{Name: "others"}
	for _, queue := range slices.Sorted(maps.Keys(jobs)) {
		name, _ := url.PathUnescape(queue)
		known := served[queue] || !strings.HasPrefix(queue, "task-")
		if !known {
			if unserved++; unserved > maxUnserved {
				others.Waiting += jobs[queue]
				continue
			}
		}
		running, isUp := up[name]
		h := QueueHealth{Name: name, Running: min(uint64(max(running, 0)), jobs[queue])}
		if queue == PushQueue {
			h.Running = jobs[queue]
		}
		if h.Waiting = jobs[queue] - h.Running; known && !isUp {
			h.Stranded = h.Waiting
		}
		all = append(all, h)
	}
	if others.Waiting > 0 {
		all = append(all, others)
	}
	return all, consumers.Err()
}
