package jobs

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// PushQueue holds the jobs of pushed runs.
	PushQueue    = "push"
	maxQueueName = 64
	// fetchWait bounds a pull, and so how long a drain waits for one to end.
	fetchWait = time.Second
)

// QueueName names the queue of a backend or task. Nobody takes from the one for pushed runs.
func QueueName(backend, task string) (string, error) {
	kind, name := "backend", backend
	switch {
	case backend != "" && task != "":
		return "", fmt.Errorf("%w: a run has a backend or a task, not both", format.ErrInvalid)
	case task != "":
		kind, name = "task", task
	case backend == "":
		return PushQueue, nil
	}
	if len(name) > maxQueueName {
		return "", fmt.Errorf("%w: a %s name is at most %d bytes long", format.ErrInvalid, kind, maxQueueName)
	}
	return kind + "-" + format.Token(name), format.CheckID(kind+" name", name)
}

// Queue is the jobs of one backend or task.
type Queue struct {
	jobs   *Jobs
	config jetstream.ConsumerConfig
	pull   jetstream.Consumer
}

// Queue returns the queue of a backend or of a task. A job that is not renewed within lease is offered again.
func (js *Jobs) Queue(backend, task string, lease time.Duration) (*Queue, error) {
	name, err := QueueName(backend, task)
	if err == nil && backend == "" && task == "" {
		err = fmt.Errorf("%w: the name is empty", format.ErrInvalid)
	}
	if err != nil {
		return nil, err
	}
	js.served.Store(name, true)
	return &Queue{jobs: js, config: jetstream.ConsumerConfig{
		Durable: name, FilterSubject: "rejoin.job." + name + ".*",
		AckPolicy: jetstream.AckExplicitPolicy, AckWait: lease,
		// The defaults would cap concurrent runs at 1,000. Attempts are counted in the log.
		MaxAckPending: -1, MaxDeliver: -1,
	}}, nil
}

// HasBackend reports whether any producer has ever offered to do the backend's runs.
func (js *Jobs) HasBackend(ctx context.Context, backend string) (bool, error) {
	name, err := QueueName(backend, "")
	if err != nil {
		return false, err
	}
	return js.conn.HasConsumer(ctx, format.JobStream, name)
}

// Fetch yields up to limit jobs as they come, for about a second. It is for one goroutine.
func (q *Queue) Fetch(ctx context.Context, limit int) iter.Seq2[*Job, error] {
	return q.jobsOf(ctx, func() (jetstream.MessageBatch, error) { return q.pull.Fetch(limit, jetstream.FetchMaxWait(fetchWait)) })
}

// Backlog is Fetch with no wait, and so yields only jobs that no other producer is asking for.
func (q *Queue) Backlog(ctx context.Context, limit int) iter.Seq2[*Job, error] {
	return q.jobsOf(ctx, func() (jetstream.MessageBatch, error) { return q.pull.FetchNoWait(limit) })
}

func (q *Queue) jobsOf(ctx context.Context, pull func() (jetstream.MessageBatch, error)) iter.Seq2[*Job, error] {
	return func(yield func(*Job, error) bool) {
		err := q.fetch(ctx, pull, yield)
		if err != nil {
			q.pull = nil // it may have been deleted
			yield(nil, err)
		}
	}
}

func (q *Queue) fetch(ctx context.Context, pull func() (jetstream.MessageBatch, error), yield func(*Job, error) bool) error {
	js := q.jobs
	if q.pull == nil {
		err := js.conn.Retry(ctx, jet.Briefly, func(ctx context.Context) (err error) {
			q.pull, err = js.conn.JS.CreateOrUpdateConsumer(ctx, format.JobStream, q.config)
			return err
		})
		if err != nil {
			return err
		}
	}
	term := js.term(ctx, format.JobStream)
	batch, err := pull()
	if err != nil {
		return err
	}
	for msg := range batch.Messages() {
		job := &Job{jobs: js, msg: msg, term: term, lease: q.config.AckWait}
		meta, err := msg.Metadata()
		if err != nil || json.Unmarshal(msg.Data(), &job.entry) != nil {
			_ = msg.Term() // not ours; if this is lost it comes round again
			continue
		}
		job.entry.Subject, job.entry.Seq, job.entry.Time = msg.Subject(), meta.Sequence.Stream, meta.Timestamp
		if !yield(job, nil) {
			return nil
		}
	}
	return batch.Error()
}
