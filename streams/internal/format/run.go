package format

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"
)

// Status is where a run stands.
type Status string

// The statuses of a run. The last three are final.
const (
	Queued    Status = "queued"
	Running   Status = "running"
	Completed Status = "completed"
	Failed    Status = "failed"
	Cancelled Status = "cancelled"
)

// Reason is why a run failed or was cancelled.
type Reason string

// The reasons for an end.
const (
	BackendError       Reason = "backend_error"
	BackendUnreachable Reason = "backend_unreachable"
	Truncated          Reason = "truncated"
	Stalled            Reason = "stalled"
	TimedOut           Reason = "timed_out"
	ProducerLost       Reason = "producer_lost"
	TaskError          Reason = "task_error"
	EventTooLarge      Reason = "event_too_large"
	RunTooLarge        Reason = "run_too_large"
	Requested          Reason = "requested"
	Replaced           Reason = "replaced"
	Unread             Reason = "unread"
)

const maxErrorBytes = 4096

// End is how a run ended.
type End struct {
	Status Status `json:"status"`
	Reason Reason `json:"reason,omitempty"`
	// Error is cut to 4 KiB when it is stored.
	Error string `json:"error,omitempty"`
	// Told means that the backend's own events say how the run ended, so a reader needs no error added.
	Told bool `json:"told,omitempty"`
	// Refused means that the backend gave no answer: its status was not 2xx, or it could not be reached.
	Refused bool `json:"refused,omitempty"`
}

// Failure is the end of a run that failed.
func Failure(reason Reason, text string, args ...any) End {
	return End{Status: Failed, Reason: reason, Error: fmt.Sprintf(text, args...)}
}

// Bounded cuts the error of an end to what is stored.
func Bounded(e End) End {
	if len(e.Error) > maxErrorBytes {
		e.Error = strings.ToValidUTF8(e.Error[:maxErrorBytes-len("…")], "") + "…"
	}
	return e
}

// Scope is whose runs a call may see: a tenant's, or one user's among them.
type Scope struct {
	Tenant string
	// User is empty for the whole tenant.
	User string
}

// Sees reports whether a run of this owner is in the scope.
func Sees(sc Scope, owner string) bool { return sc.User == "" || sc.User == owner }

// Run is a run as it stood when it was read. Its JSON form is the HTTP API's.
type Run struct {
	ID, Tenant, Owner, Thread string
	// Backend or Task does the run. With neither, it is pushed.
	Backend, Task string
	Metadata      json.RawMessage
	Limits        Limits
	// Expect is [Start.Expect].
	Expect json.RawMessage
	// Instance tells the run from others that have had its id.
	Instance string
	// RequestSize is the size of [Start.Request], or more.
	RequestSize int64

	Status Status
	// End is nil until the run has ended.
	End     *End
	Attempt int
	// Events counts the stored events, those that a rewind voided included.
	Events                        int64
	LastEventID                   Cursor
	CreatedAt, StartedAt, EndedAt time.Time

	of *Snapshot
}

// Snapshot is a run with the records that it was read from.
type Snapshot struct {
	Run
	Ref   Ref
	Start *StartRecord
	First *State // of the start record
	Last  *Stored
	// Pieces hold the records of a run that was read from the archive.
	Pieces []Piece
}

// SnapshotOf undoes [Snapshot.Public].
func SnapshotOf(run *Run) *Snapshot { return run.of }

// Public is the run as callers see it. It is nil for nil.
func (r *Snapshot) Public() *Run {
	if r == nil {
		return nil
	}
	return &r.Run
}

// NewSnapshot is the run that has these first and last records.
func NewSnapshot(r Ref, start *StartRecord, first, last *Stored) *Snapshot {
	run := Snapshot{Ref: r, Start: start, First: new(first.State), Run: Run{
		ID: r.ID, Tenant: r.Tenant, Owner: start.Owner, Thread: start.Thread,
		Backend: start.Backend, Task: start.Task, Metadata: start.Metadata, Limits: start.Limits, Expect: start.Expect,
		CreatedAt: first.Time, Instance: first.State.By,
		RequestSize: cmp.Or(start.Request.Size, int64(len(start.Request.Pieces)*MaxPiece+len(start.Request.Inline))),
	}}
	return run.AsOf(last)
}

// AsOf returns the run as it stands after the record last.
func (r *Snapshot) AsOf(last *Stored) *Snapshot {
	r, st := new(*r), &last.State
	r.of, r.Last, r.Status, r.End = r, last, Queued, last.End
	r.Attempt, r.Events, r.LastEventID = int(st.Attempt), int64(st.Events), st.Last
	if st.Attempt > 0 {
		r.Status, r.StartedAt = Running, time.UnixMilli(int64(st.Started))
		if r.StartedAt.Before(r.CreatedAt) { // another clock, and a coarser one
			r.StartedAt = r.CreatedAt
		}
	}
	if r.End != nil {
		r.Status, r.EndedAt, r.LastEventID = r.End.Status, last.Time, last.ID()
	}
	return r
}

// Bare is the run without the events of its last record, for whoever keeps many runs and reads none. It is nil for nil.
func (r *Snapshot) Bare() *Snapshot {
	if r == nil || r.Last.State.Kind != KindEvents && r.Last.State.Kind != KindPart {
		return r
	}
	return r.AsOf(r.Last.With(nil, 0))
}

func (r *Snapshot) Pushed() bool { return r.Backend == "" && r.Task == "" }

// MarshalJSON writes the run as the HTTP API shows it.
func (r *Run) MarshalJSON() ([]byte, error) {
	var end End
	if r.End != nil {
		end = *r.End
	}
	var lastID string
	if !r.LastEventID.IsZero() {
		lastID = r.LastEventID.String()
	}
	return json.Marshal(struct {
		ID          string          `json:"id"`
		Thread      *string         `json:"thread"`
		User        *string         `json:"user"`
		Status      Status          `json:"status"`
		Reason      *Reason         `json:"reason"`
		Error       *string         `json:"error"`
		Attempt     int             `json:"attempt"`
		Events      int64           `json:"events"`
		LastEventID *string         `json:"last_event_id"`
		CreatedAt   time.Time       `json:"created_at"`
		StartedAt   *time.Time      `json:"started_at"`
		EndedAt     *time.Time      `json:"ended_at"`
		Metadata    json.RawMessage `json:"metadata"`
		Backend     *string         `json:"backend"`
		Task        *string         `json:"task"`
		RetryOf     *string         `json:"retry_of"`
	}{
		r.ID, orNull(r.Thread), orNull(r.Owner), r.Status, orNull(end.Reason), orNull(end.Error), r.Attempt, r.Events, orNull(lastID),
		r.CreatedAt.UTC(), orNull(r.StartedAt.UTC()), orNull(r.EndedAt.UTC()), r.Metadata,
		orNull(r.Backend), orNull(r.Task), orNull(r.of.Start.RetryOf),
	})
}

func orNull[T comparable](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}
