package catalog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

// Catalog finds runs: by tenant, owner, thread or waiting caller. It is safe for concurrent use.
type Catalog struct {
	conn *jet.Conn
	runs *runlog.Log
}

// New returns the catalog of the runs in a log.
func New(conn *jet.Conn, runs *runlog.Log) *Catalog { return &Catalog{conn, runs} }

// Entry reads one entry. It is nil if there is none.
func (c *Catalog) Entry(ctx context.Context, stream string, q jet.Query) (*format.Entry, error) {
	msg, err := c.conn.Get(ctx, jet.Briefly, stream, q)
	if err != nil || msg == nil {
		return nil, err
	}
	e := &format.Entry{Subject: msg.Subject, Seq: msg.Seq, Time: msg.Time}
	if err := json.Unmarshal(msg.Data, e); err != nil {
		return nil, fmt.Errorf("message %d of %s is damaged: %w", msg.Seq, stream, err)
	}
	return e, nil
}

// Resolve reads the run that an entry points to. It is nil unless the run points back.
func (c *Catalog) Resolve(ctx context.Context, scope format.Scope, stream string, e *format.Entry) (*format.Snapshot, error) {
	if e.ID == "" {
		return nil, nil
	}
	run, _, err := c.runs.Load(ctx, scope, c.runs.Ref(scope.Tenant, e.ID))
	if errors.Is(err, format.ErrNotFound) || errors.Is(err, format.ErrExpired) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	back := run.Start.IndexEntry
	switch stream {
	case format.ThreadStream:
		back = run.Start.ThreadEntry
	case format.JobStream:
		back = run.Start.Job
	}
	if back != e.Seq && e.Start != run.First.Start {
		return nil, nil
	}
	return run, nil
}

// Enter lists a run that is about to start. Its thread, which may decide its owner, is claimed before.
func (c *Catalog) Enter(ctx context.Context, scope format.Scope, start *format.StartRecord) (err error) {
	pointer := format.MustJSON(format.Entry{Tenant: scope.Tenant, ID: start.ID})
	start.IndexEntry, err = c.conn.Put(ctx, jet.Briefly, format.IndexSubject(scope.Tenant, format.Token(start.Owner)), "", pointer)
	return err
}

// Withdraw undoes Enter and ClaimThread, but for the thread's entry if keepThread is set.
func (c *Catalog) Withdraw(ctx context.Context, p jet.Policy, tenant string, start *format.StartRecord, keepThread bool) error {
	err := c.Remove(ctx, p, format.IndexStream, format.IndexSubject(tenant, format.Token(start.Owner)), start.IndexEntry, start.ID)
	if keepThread {
		return err
	}
	return errors.Join(err, c.Remove(ctx, p, format.ThreadStream, format.ThreadSubject(tenant, start.Thread), start.ThreadEntry, start.ID))
}

// Remove deletes the entry at seq, if that is on the subject and names the run.
func (c *Catalog) Remove(ctx context.Context, p jet.Policy, stream, subject string, seq uint64, id string) error {
	return c.conn.Remove(ctx, p, stream, jet.Query{Seq: seq}, func(msg *jet.Message) bool {
		var e format.Entry
		return msg.Subject == subject && json.Unmarshal(msg.Data, &e) == nil && e.ID == id
	})
}

// Announce wakes the followers of a thread in which a run has started. They also poll.
func (c *Catalog) Announce(run *format.Snapshot) {
	if run.Thread != "" {
		_ = c.conn.NC.Publish(format.StartedSubject(run.Tenant, run.Thread), nil)
	}
}
