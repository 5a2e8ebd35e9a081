package jobs

import (
	"context"
	"maps"
	"net/url"
	"slices"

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
}

// Depths counts jobs by subject, which also shows a queue that no producer has ever served.
func (js *Jobs) Depths(ctx context.Context) ([]QueueHealth, error) {
	ctx, cancel := context.WithTimeout(ctx, jet.TryTimeout)
	defer cancel()
	info, err := js.conn.StreamInfo(ctx, format.JobStream, "rejoin.job.>")
	if err != nil {
		return nil, err
	}
	jobs := map[string]uint64{}
	for subject, count := range info.State.Subjects {
		jobs[format.QueueOf(subject)] += count
	}
	running := map[string]uint64{PushQueue: jobs[PushQueue]}
	stream, err := js.conn.JS.Stream(ctx, format.JobStream)
	if err != nil {
		return nil, err
	}
	consumers := stream.ListConsumers(ctx)
	for c := range consumers.Info() {
		jobs[c.Name] += 0
		running[c.Name] = min(uint64(c.NumAckPending), jobs[c.Name])
	}
	all, unserved, others := []QueueHealth{}, 0, QueueHealth{Name: "others"}
	for _, queue := range slices.Sorted(maps.Keys(jobs)) {
		if _, served := running[queue]; !served {
			if unserved++; unserved > maxUnserved {
				others.Waiting += jobs[queue]
				continue
			}
		}
		name, _ := url.PathUnescape(queue)
		all = append(all, QueueHealth{Name: name, Waiting: jobs[queue] - running[queue], Running: running[queue]})
	}
	if others.Waiting > 0 {
		all = append(all, others)
	}
	return all, consumers.Err()
}
