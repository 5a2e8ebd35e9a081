package jobs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// In a power cut each stream goes back to its own last flush. So a run's start
// may be kept and its job lost, or the job's removal kept and the end lost. Nothing
// would ever end such a run, so in each new term the lost jobs are put back.

// auditEachTerm audits whenever the logs or the jobs have entered a term since the last audit, until ctx ends.
func (js *Jobs) auditEachTerm(ctx context.Context) {
	var audited []uint64
	// The first second of a process belongs to the readers who come back to it.
	for pause := time.Second; jet.Sleep(ctx, pause) == nil; {
		pause = time.Second
		terms, first := js.terms(ctx)
		if terms == nil || first || slices.Equal(terms, audited) {
			continue
		}
		began := time.Now()
		if err := js.audit(ctx, terms); err == nil {
			audited = terms
			pause += min(time.Since(began), 5*time.Second) // elections come in series
		} else if ctx.Err() == nil {
			js.conn.Log.Warn("the search for runs without a job failed, and will be repeated", "error", err)
		}
	}
}

// terms are those of the job stream and each log. They are nil unless all are known.
func (js *Jobs) terms(ctx context.Context) (terms []uint64, first bool) {
	first = true
	for shard := -1; shard < js.layout.Settings().Shards; shard++ {
		stream := format.JobStream
		if shard >= 0 {
			stream = format.RunStream(shard)
		}
		term, err := js.layout.Term(ctx, stream)
		if err != nil {
			return nil, false
		}
		terms, first = append(terms, term.ID), first && term.First
	}
	return terms, first
}

func (js *Jobs) audit(ctx context.Context, terms []uint64) error {
	var unfinished []format.Ref
	for shard := range js.layout.Settings().Shards {
		refs, err := js.runs.Unfinished(ctx, shard)
		if err != nil {
			return err
		}
		unfinished = append(unfinished, refs...)
	}
	// A job is stored before its run, so the jobs are read after the runs.
	jobs := map[string][]*format.Entry{}
	err := js.eachJob(ctx, 0, func(job *format.Entry) {
		key := js.runs.Ref(job.Tenant, job.ID).Key
		jobs[key] = append(jobs[key], job)
	})
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(16)
	for _, r := range unfinished {
		if ctx.Err() == nil {
			group.Go(func() error { return js.putBack(ctx, r, jobs[r.Key], terms) })
		}
	}
	return group.Wait()
}

// putBack gives an unfinished run a job, unless one of these is its own.
func (js *Jobs) putBack(ctx context.Context, r format.Ref, jobs []*format.Entry, terms []uint64) error {
	run, _, err := js.runs.Load(ctx, format.Scope{Tenant: r.Tenant}, r)
	if errors.Is(err, jet.ErrUnavailable) {
		return err
	}
	if err != nil || run.End != nil || slices.ContainsFunc(jobs, func(job *format.Entry) bool { return job.Seq == run.Start.Job || job.Start == run.First.Start }) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, jet.TryTimeout)
	defer cancel()
	_, err = js.conn.Publish(ctx, &nats.Msg{
		Subject: subjectOf(r.Tenant, run.Start), Data: format.MustJSON(format.Entry{Tenant: r.Tenant, ID: r.ID, Owner: run.Owner, Size: run.RequestSize, Start: run.First.Start}),
		// Every gateway audits, and one job is enough.
		Header: nats.Header{jetstream.MsgIDHeader: {fmt.Sprint(terms[0], terms[1+r.Shard], r.Shard, run.First.Start)}},
	})
	if err == nil {
		js.conn.Log.Warn("a run had lost its job, which has been put back", "run", r.ID, "tenant", r.Tenant)
	}
	return err
}
