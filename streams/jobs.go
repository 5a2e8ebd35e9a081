package streams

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
func (j *Job) Check(ctx context.Context) (*format.Run, Progress, error) {
	s := j.store
	run, err := j.await(ctx)
	switch {
	case err != nil || run == nil:
		return nil, Progress{}, err
	case run.End != nil:
		s.settle(ctx, run, nil)
		return nil, Progress{}, nil
	case run.Start.Cancelled != "":
		_, err := s.finish(ctx, run, format.End{Status: format.Cancelled, Reason: run.Start.Cancelled})
		return nil, Progress{}, err
	}
	p, err := s.progress(ctx, run)
	if err != nil || p.Interrupted && s.ownerLives(ctx, run, j.lease, func() { _ = j.msg.InProgress() }) {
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

// ownerLives asks for the run's owner. Silence counts only once we have been
// connected for a while: after an outage the owner may be slower to return than we were.
func (s *Store) ownerLives(ctx context.Context, run *format.Snapshot, grace time.Duration, waiting func()) bool {
	for silent := 0; ; {
		if s.ask(ctx, run, []byte(controlPing)) {
			return true
		}
		if !s.conn.NC.IsConnected() {
			silent = 0
		} else if silent++; silent >= 3 && s.conn.ConnectedFor() >= grace {
			return false
		}
		if waiting(); jet.Sleep(ctx, min(grace/10, 250*time.Millisecond)) != nil || s.conn.Context().Err() != nil {
			return true
		}
	}
}

// End ends the checked run without doing it, unless its owner has written since.
func (j *Job) End(ctx context.Context, end format.End) error {
	a := j.store.newAppender(j.run, jet.Briefly)
	err := a.appendEnd(ctx, end)
	if err == nil {
		j.store.settle(ctx, a.run, nil)
	}
	if errors.Is(err, jet.ErrFenced) {
		return fmt.Errorf("%w: its owner is still writing", format.ErrEnded)
	}
	return err
}

// Claim makes the producer the checked run's owner, by an attempt record that
// locks any earlier owner out. ceiling lowers the run's limits where it is set.
func (j *Job) Claim(producer string, ceiling format.Limits) (*Writer, error) {
	s, a := j.store, j.store.newAppender(j.run, jet.Forever)
	w := s.newWriter(a, format.CapLimits(j.run.Limits, format.FillLimits(ceiling, s.opts.Limits)))
	w.lease = &lease{job: j, writer: w, producer: producer}
	// Listening comes first, so that whoever sees the attempt can reach its owner.
	err := w.Listen()
	if err == nil {
		w.lease.keep()
		err = w.inTurn(func(a *appender) error {
			st := a.next(format.KindAttempt)
			if st.Attempt == 0 {
				st.Started = uint64(time.Now().UnixMilli())
			}
			if a.run.Last.State.Kind != format.KindHandover {
				st.Attempt++
			}
			return a.append(w.life, st, format.MustJSON(format.OwnerRecord{Producer: producer}))
		})
	}
	if err != nil {
		w.Close()
		return nil, err
	}
	if j.run.Attempt > 0 && w.Run().Attempt > j.run.Attempt {
		s.metrics.takeovers.Inc()
		s.log.Info("run taken over", "run", j.run.ID, "tenant", j.run.Tenant, "attempt", w.Run().Attempt)
	}
	return w, nil
}
