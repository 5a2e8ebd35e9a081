package jobs

import (
	"context"
	"fmt"
	"hash/crc32"
	"sync"

	"github.com/rejoin-stream/rejoin/streams/internal/catalog"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

// Jobs hands runs to producers, and sees to it that each ends. It is safe for concurrent use.
type Jobs struct {
	conn    *jet.Conn
	runs    *runlog.Log
	catalog *catalog.Catalog
	ceiling format.Limits

	admissions [64]sync.Mutex // by tenant
}

// New returns the jobs of a log's runs, and has the log settle each end through them.
// ceiling caps the limits of the runs that are claimed here.
func New(conn *jet.Conn, runs *runlog.Log, found *catalog.Catalog, ceiling format.Limits) *Jobs {
	js := &Jobs{conn: conn, runs: runs, catalog: found, ceiling: ceiling}
	runs.OnEnd = func(ctx context.Context, run *format.Snapshot) { js.settle(ctx, run, nil) }
	return js
}

// Add stores the job of a run that is about to start, unless the tenant has limit jobs already.
func (js *Jobs) Add(ctx context.Context, tenant string, start *format.StartRecord, limit int) error {
	add := func() (err error) {
		queue, _ := QueueName(start.Backend, start.Task)
		start.Job, err = js.conn.Put(ctx, jet.Briefly, format.JobSubject(queue, tenant), format.MustJSON(format.Entry{Tenant: tenant, ID: start.ID}))
		return err
	}
	if limit <= 0 {
		return add()
	}
	mu := &js.admissions[crc32.ChecksumIEEE([]byte(tenant))%uint32(len(js.admissions))]
	mu.Lock()
	defer mu.Unlock()
	var live uint64
	err := js.conn.Retry(ctx, jet.Briefly, func(ctx context.Context) error {
		info, err := js.conn.StreamInfo(ctx, format.JobStream, format.JobSubject("*", tenant))
		if err != nil {
			return err
		}
		for _, jobs := range info.State.Subjects {
			live += jobs
		}
		return nil
	})
	if err != nil {
		return err
	}
	if live >= uint64(limit) {
		return fmt.Errorf("%w: the tenant has %d, which is the limit (--max-live-runs); wait for one to end", format.ErrTooManyRuns, live)
	}
	return add()
}

// settle does what follows an end. The job goes last, so whoever finds it after
// a crash settles again: each step happens at least once.
func (js *Jobs) settle(ctx context.Context, run *format.Snapshot, held *Job) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), jet.ElectionWait)
	defer cancel()
	err := js.notify(ctx, run)
	if err == nil && run.Status != format.Failed {
		err = js.runs.ClearCheckpoint(ctx, run)
	}
	if err == nil && (held == nil || held.ack(ctx) != nil) {
		err = js.conn.Remove(ctx, jet.Briefly, format.JobStream, run.Start.Job)
	}
	if err != nil {
		js.conn.Log.Warn("an ended run will be settled later", "run", run.ID, "error", err)
	}
}
