package streams

// The lease model:
//
//   - Every unfinished run has a job. The job's ack wait is the lease, and the
//     owner renews it three times in that span.
//   - A lapsed lease only offers the job again. Whoever gets it first asks on the
//     control subject whether the owner lives, and leaves it alone if so.
//   - Ownership changes with an attempt record in the log. From then on the old
//     owner's appends are refused, whatever it believes.
//   - A draining owner writes a handover record after a checkpoint and returns
//     the job. The next owner asks nobody, rewinds nothing and uses up no attempt.
//   - The job is removed only after the end is stored.

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

const (
	pushQueue    = "push"
	maxQueueName = 64
	// fetchWait bounds a pull, and so how long a drain waits for one to end.
	fetchWait = time.Second
)

// queueName names the queue of a backend or task. Nobody takes from the one for pushed runs.
func queueName(backend, task string) (string, error) {
	kind, name := "backend", backend
	switch {
	case backend != "" && task != "":
		return "", fmt.Errorf("%w: a run has a backend or a task, not both", format.ErrInvalid)
	case task != "":
		kind, name = "task", task
	case backend == "":
		return pushQueue, nil
	}
	if len(name) > maxQueueName {
		return "", fmt.Errorf("%w: a %s name is at most %d bytes long", format.ErrInvalid, kind, maxQueueName)
	}
	return kind + "-" + format.Token(name), format.CheckID(kind+" name", name)
}

// Queue is the jobs of one backend or task.
type Queue struct {
	store  *Store
	config jetstream.ConsumerConfig
	pull   jetstream.Consumer
}

// Queue returns the queue of a backend or of a task. A job that is not renewed within lease is offered again.
func (s *Store) Queue(backend, task string, lease time.Duration) (*Queue, error) {
	name, err := queueName(backend, task)
	if err == nil && backend == "" && task == "" {
		err = fmt.Errorf("%w: the name is empty", format.ErrInvalid)
	}
	if err != nil {
		return nil, err
	}
	return &Queue{store: s, config: jetstream.ConsumerConfig{
		Durable: name, FilterSubject: "rejoin.job." + name + ".*",
		AckPolicy: jetstream.AckExplicitPolicy, AckWait: lease,
		// The defaults would cap concurrent runs at 1,000. Attempts are counted in the log.
		MaxAckPending: -1, MaxDeliver: -1,
	}}, nil
}

// HasBackend reports whether any producer has ever offered to do the backend's runs.
func (s *Store) HasBackend(ctx context.Context, backend string) (bool, error) {
	name, err := queueName(backend, "")
	if err != nil {
		return false, err
	}
	_, err = s.conn.Call(ctx, jet.Briefly, "CONSUMER.INFO."+format.JobStream+"."+name, nil)
	if jet.ErrorCode(err) == jet.CodeNoConsumer {
		return false, nil
	}
	return err == nil, err
}

// Fetch yields up to limit jobs as they come, for about a second. It is for one goroutine.
func (q *Queue) Fetch(ctx context.Context, limit int) iter.Seq2[*Job, error] {
	return func(yield func(*Job, error) bool) {
		err := q.fetch(ctx, limit, yield)
		if err != nil {
			q.pull = nil // it may have been deleted
			yield(nil, err)
		}
	}
}

func (q *Queue) fetch(ctx context.Context, limit int, yield func(*Job, error) bool) error {
	s := q.store
	if q.pull == nil {
		err := s.conn.Retry(ctx, jet.Briefly, func(ctx context.Context) (err error) {
			q.pull, err = s.conn.JS.CreateOrUpdateConsumer(ctx, format.JobStream, q.config)
			return err
		})
		if err != nil {
			return err
		}
	}
	batch, err := q.pull.Fetch(limit, jetstream.FetchMaxWait(fetchWait))
	if err != nil {
		return err
	}
	for msg := range batch.Messages() {
		job := &Job{store: s, msg: msg, lease: q.config.AckWait}
		meta, err := msg.Metadata()
		if err != nil || json.Unmarshal(msg.Data(), &job.entry) != nil {
			_ = msg.Term() // not ours; if this is lost it comes round again
			continue
		}
		job.entry.Seq, job.entry.Time = meta.Sequence.Stream, meta.Timestamp
		if !yield(job, nil) {
			return nil
		}
	}
	return batch.Error()
}

// Job is an offer of a run. The queue may offer one twice; only the log decides who owns it.
type Job struct {
	store *Store
	msg   jetstream.Msg
	entry format.Entry
	lease time.Duration
	run   *format.Snapshot
}

// Return gives the job back for another producer. If that is lost, the lease does it.
func (j *Job) Return() { _ = j.msg.NakWithDelay(100 * time.Millisecond) }

// Check returns the job's run if it needs an owner, and nil if there is nothing to do.
func (j *Job) Check(ctx context.Context) (*format.Run, runlog.Progress, error) {
	s := j.store
	run, err := j.await(ctx)
	switch {
	case err != nil || run == nil:
		return nil, runlog.Progress{}, err
	case run.End != nil:
		s.settle(ctx, run, nil)
		return nil, runlog.Progress{}, nil
	case run.Start.Cancelled != "":
		_, err := s.runs.Finish(ctx, run, format.End{Status: format.Cancelled, Reason: run.Start.Cancelled})
		return nil, runlog.Progress{}, err
	}
	p, err := s.runs.Progress(ctx, run)
	if err != nil || p.Interrupted && s.runs.OwnerLives(ctx, run, j.lease, func() { _ = j.msg.InProgress() }) {
		return nil, p, err
	}
	// Whatever the old owner wrote meanwhile fences the claim.
	j.run = run
	return run.Public(), p, nil
}

// await reads the job's run, whose start is written just after the job.
func (j *Job) await(ctx context.Context) (*format.Snapshot, error) {
	for try := 0; ; try++ {
		run, err := j.store.resolve(ctx, format.Scope{Tenant: j.entry.Tenant}, format.JobStream, &j.entry)
		switch {
		case run != nil || err != nil:
			return run, err
		case time.Since(j.entry.Time) > orphanAge:
			return nil, j.msg.Ack()
		case try > 7:
			return nil, j.msg.NakWithDelay(time.Second)
		}
		if err := jet.Sleep(ctx, jet.Backoff(try)/4); err != nil {
			return nil, err
		}
	}
}

// End ends the checked run without doing it, unless its owner has written since.
func (j *Job) End(ctx context.Context, end format.End) error {
	_, err := j.store.runs.EndIfUnchanged(ctx, j.run, end)
	if errors.Is(err, jet.ErrFenced) {
		return fmt.Errorf("%w: its owner is still writing", format.ErrEnded)
	}
	return err
}

// Claim makes the producer the checked run's owner, by an attempt record that
// locks any earlier owner out. ceiling lowers the run's limits where it is set.
func (j *Job) Claim(producer string, ceiling format.Limits) (*runlog.Writer, error) {
	s := j.store
	return s.runs.Claim(j.run, format.CapLimits(j.run.Limits, format.FillLimits(ceiling, s.opts.Limits)), runlog.Lease{
		Producer: producer, Renewal: j.lease / 3,
		Renew:  func() { _ = j.msg.InProgress() }, // if it is lost, the next owner's ping finds us
		Return: func() { _ = j.msg.Nak() },        // if it is lost, the lease lapses
		Settle: func(ctx context.Context, run *format.Snapshot) { s.settle(ctx, run, j) },
	})
}

func (j *Job) ack(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, jet.TryTimeout)
	defer cancel()
	return j.msg.DoubleAck(ctx)
}

// settle does what follows an end. The job goes last, so whoever finds it after
// a crash settles again: each step happens at least once.
func (s *Store) settle(ctx context.Context, run *format.Snapshot, held *Job) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), jet.ElectionWait)
	defer cancel()
	err := s.notify(ctx, run)
	if err == nil && run.Status != format.Failed {
		err = s.runs.ClearCheckpoint(ctx, run)
	}
	if err == nil && (held == nil || held.ack(ctx) != nil) {
		err = s.conn.Remove(ctx, jet.Briefly, format.JobStream, run.Start.Job)
	}
	if err != nil {
		s.conn.Log.Warn("an ended run will be settled later", "run", run.ID, "error", err)
	}
}
