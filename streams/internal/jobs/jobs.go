package jobs

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/time/rate"

	"github.com/rejoin-stream/rejoin/streams/internal/catalog"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

// Jobs hands runs to producers, and sees to it that each ends. It is safe for concurrent use.
type Jobs struct {
	conn    *jet.Conn
	layout  *layout.Streams
	runs    *runlog.Log
	catalog *catalog.Catalog
	ceiling format.Limits

	served      sync.Map // the names of the queues that this process takes from
	otherSecret rate.Sometimes
	admissions  [64]sync.Mutex // by tenant
}

// New returns the jobs of a log's runs, and has the log settle each end through them.
// ceiling caps the limits of the runs that are claimed here.
func New(conn *jet.Conn, streams *layout.Streams, runs *runlog.Log, found *catalog.Catalog, ceiling format.Limits) *Jobs {
	js := &Jobs{conn: conn, layout: streams, runs: runs, catalog: found, ceiling: ceiling, otherSecret: rate.Sometimes{Interval: time.Minute}}
	runs.OnEnd = func(ctx context.Context, run *format.Snapshot) { js.settle(ctx, run, run.Start.Job, nil) }
	return js
}

func subjectOf(tenant string, start *format.StartRecord) string {
	queue, _ := QueueName(start.Backend, start.Task)
	return format.JobSubject(queue, tenant)
}

// Serves reports whether this process may itself do a run of the backend or task.
func (js *Jobs) Serves(backend, task string) bool {
	queue, _ := QueueName(backend, task)
	_, served := js.served.Load(queue)
	return served
}

// Add stores the job of a run that is about to start with a request of that size, unless the tenant has limit jobs already.
func (js *Jobs) Add(ctx context.Context, tenant string, start *format.StartRecord, request, limit int) error {
	add := func() (err error) {
		start.Job, err = js.conn.Put(ctx, jet.Briefly, subjectOf(tenant, start), "", format.MustJSON(format.Entry{Tenant: tenant, ID: start.ID, Owner: start.Owner, Size: int64(request)}))
		return err
	}
	if limit <= 0 {
		return add()
	}
	mu := &js.admissions[crc32.ChecksumIEEE([]byte(tenant))%uint32(len(js.admissions))]
	mu.Lock()
	defer mu.Unlock()
	live, err := js.conn.Count(ctx, jet.Briefly, format.JobStream, format.JobSubject("*", tenant))
	if err != nil {
		return err
	}
	if live >= uint64(limit) {
		return fmt.Errorf("%w: the tenant has %d, which is the limit (--max-live-runs); wait for one to end", format.ErrTooManyRuns, live)
	}
	return add()
}

// ErrLost is for a start whose job a power cut has taken.
var ErrLost = errors.New("it lost a part of this start; send it again")

// Guard is called before Add. Its result is called before each try at the start record, which
// must not be stored without its job: the search for lost jobs may be over by then.
func (js *Jobs) Guard(ctx context.Context, tenant string, start *format.StartRecord) func(context.Context) error {
	before := js.term(ctx, format.JobStream)
	return func(ctx context.Context) error {
		if term, err := js.layout.Term(ctx, format.JobStream); err != nil || term.ID == before {
			return err
		}
		job, err := js.catalog.Entry(ctx, format.JobStream, jet.Query{Seq: start.Job})
		if err == nil && (job == nil || job.Tenant != tenant || job.ID != start.ID) {
			return ErrLost
		}
		return err
	}
}

// Remove undoes Add.
func (js *Jobs) Remove(ctx context.Context, p jet.Policy, tenant string, start *format.StartRecord) error {
	return js.catalog.Remove(ctx, p, format.JobStream, subjectOf(tenant, start), start.Job, start.ID)
}

// dropOrphan removes an old job whose start never came. That cannot be undone, so it makes sure first.
func (js *Jobs) dropOrphan(ctx context.Context, job *format.Entry) error {
	r := js.runs.Ref(job.Tenant, job.ID)
	var run *format.Snapshot
	err := js.conn.Insist(ctx, jet.Briefly, r.Stream(), func() (_ bool, err error) {
		run, err = js.catalog.Resolve(ctx, format.Scope{Tenant: job.Tenant}, format.JobStream, job)
		return run != nil, err
	})
	if run != nil || err != nil {
		return err
	}
	if err := js.runs.Unreadable(ctx, r); err != nil {
		return err
	}
	return js.catalog.Remove(ctx, jet.Briefly, format.JobStream, job.Subject, job.Seq, job.ID)
}

// term is the ID of a stream's term, or 0 if that is not known.
func (js *Jobs) term(ctx context.Context, stream string) uint64 {
	term, _ := js.layout.Term(ctx, stream)
	return term.ID
}

// ack removes a message that was fetched in the given term. In another, its sequence may be another message's.
func (js *Jobs) ack(ctx context.Context, stream string, term uint64, msg jetstream.Msg) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), jet.TryTimeout)
	defer cancel()
	return term != 0 && term == js.term(ctx, stream) && msg.DoubleAck(ctx) == nil
}

// settle does what follows an end. The job goes last, so whoever finds it after
// a crash settles again: each step happens at least once.
func (js *Jobs) settle(ctx context.Context, run *format.Snapshot, job uint64, held *Job) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), jet.ElectionWait)
	defer cancel()
	err := errors.Join(js.runs.Release(ctx, run), js.notify(ctx, run))
	if err == nil {
		err = js.conn.Retry(ctx, jet.Briefly, func(ctx context.Context) error {
			// A power cut may have taken the end back meanwhile, and then the run needs its job.
			if stands, err := js.runs.EndStands(ctx, run); !stands || held != nil && js.ack(ctx, format.JobStream, held.term, held.msg) {
				return err
			}
			return js.catalog.Remove(ctx, jet.Once, format.JobStream, subjectOf(run.Tenant, run.Start), job, run.ID)
		})
	}
	if err != nil {
		js.conn.Log.Warn("an ended run will be settled later", "run", run.ID, "error", err)
	}
}
