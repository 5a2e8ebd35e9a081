package streams

import (
	"context"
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

func failure(reason Reason, format string, args ...any) End {
	return End{Status: Failed, Reason: reason, Error: fmt.Sprintf(format, args...)}
}

func (e End) bounded() End {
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

func (sc Scope) sees(owner string) bool { return sc.User == "" || sc.User == owner }

// startRecord is the payload of a run's first record.
type startRecord struct {
	ID       string          `json:"id"`
	Owner    string          `json:"owner,omitempty"`
	Thread   string          `json:"thread,omitempty"`
	Backend  string          `json:"backend,omitempty"`
	Task     string          `json:"task,omitempty"`
	Metadata json.RawMessage `json:"metadata,omitempty"`
	Limits   Limits          `json:"limits"`
	Expect   json.RawMessage `json:"expect,omitempty"`

	// Fingerprint tells a repeated start from a different one.
	Fingerprint []byte `json:"fingerprint"`
	Request     blob   `json:"request,omitzero"`

	// The run's messages in other streams. A message that names this run from
	// any other sequence is left over from a start that did not finish.
	Job         uint64 `json:"job"`
	IndexEntry  uint64 `json:"index_entry"`
	ThreadEntry uint64 `json:"thread_entry,omitempty"`

	RetryOf string `json:"retry_of,omitempty"`
	// Inherit names the run whose checkpoint a retry continues from.
	Inherit *origin `json:"inherit,omitempty"`
	// Cancelled is set when a cancel came first: the run must end so, undone.
	Cancelled Reason `json:"cancelled,omitempty"`
}

// Run is a run as it stood when it was read. Its JSON form is the HTTP API's.
type Run struct {
	ID, Tenant, Owner, Thread string
	// Backend or Task does the run. With neither, it is pushed.
	Backend, Task string
	Metadata      json.RawMessage
	Limits        Limits
	// Expect is [Start.Expect].
	Expect json.RawMessage

	Status Status
	// End is nil until the run has ended.
	End     *End
	Attempt int
	// Events counts the stored events, those that a rewind voided included.
	Events                        int64
	LastEventID                   Cursor
	CreatedAt, StartedAt, EndedAt time.Time

	ref   ref
	start *startRecord
	last  *Record
}

func newRun(r ref, start *startRecord, created time.Time, last *Record) *Run {
	run := Run{
		ID: r.id, Tenant: r.tenant, Owner: start.Owner, Thread: start.Thread,
		Backend: start.Backend, Task: start.Task, Metadata: start.Metadata, Limits: start.Limits, Expect: start.Expect,
		CreatedAt: created, ref: r, start: start,
	}
	return run.asOf(last)
}

// asOf returns the run as it stands after the record last.
func (r Run) asOf(last *Record) *Run {
	st := &last.state
	r.last, r.Status, r.End = last, Queued, last.End
	r.Attempt, r.Events, r.LastEventID = int(st.attempt), int64(st.events), st.last
	if st.attempt > 0 {
		r.Status, r.StartedAt = Running, time.UnixMilli(int64(st.started))
		if r.StartedAt.Before(r.CreatedAt) { // another clock, and a coarser one
			r.StartedAt = r.CreatedAt
		}
	}
	if r.End != nil {
		r.Status, r.EndedAt, r.LastEventID = r.End.Status, last.time, last.ID()
	}
	return &r
}

func (r *Run) pushed() bool { return r.Backend == "" && r.Task == "" }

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
		r.ID, orNull(r.Thread), r.Status, orNull(end.Reason), orNull(end.Error), r.Attempt, r.Events, orNull(lastID),
		r.CreatedAt.UTC(), orNull(r.StartedAt.UTC()), orNull(r.EndedAt.UTC()), r.Metadata,
		orNull(r.Backend), orNull(r.Task), orNull(r.start.RetryOf),
	})
}

func orNull[T comparable](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}

// Get reads a run.
func (s *Store) Get(ctx context.Context, scope Scope, id string) (run *Run, err error) {
	if err := checkID("run id", id); err != nil {
		return nil, err
	}
	r := s.ref(scope.Tenant, id)
	err = s.confirmed(ctx, r.stream(), func() (err error) {
		run, _, err = s.load(ctx, scope, r)
		return err
	})
	return run, err
}

// load reads a run from its last and first records. With ErrNotFound, a record
// that it returns is an early cancel or belongs to someone outside the scope.
func (s *Store) load(ctx context.Context, scope Scope, r ref) (*Run, *Record, error) {
	last, err := s.record(ctx, patient, r, query{Last: r.subject})
	if err != nil {
		return nil, nil, err
	}
	if last == nil || last.state.kind == kindCancel {
		return nil, last, r.notFound()
	}
	first := last
	if last.state.kind != kindStart {
		if first, err = s.record(ctx, patient, r, query{Seq: last.state.start}); err != nil {
			return nil, nil, err
		}
	}
	if first == nil {
		return nil, last, s.gone(ctx, r)
	}
	start := new(startRecord)
	if err := json.Unmarshal(first.payload, start); err != nil {
		return nil, nil, fmt.Errorf("the start of run %q is damaged: %w", r.id, err)
	}
	if !scope.sees(start.Owner) {
		return nil, last, r.notFound()
	}
	return newRun(r, start, first.time, last), last, nil
}

// gone explains a record that should be there and is not.
func (s *Store) gone(ctx context.Context, r ref) error {
	last, err := s.get(ctx, patient, r.stream(), query{Last: r.subject})
	if err != nil {
		return err
	}
	if last == nil {
		return r.notFound()
	}
	return fmt.Errorf("%w: the beginning of run %q is past the retention; start a new run", ErrExpired, r.id)
}

func (r ref) notFound() error {
	return fmt.Errorf("%w: there is no run %q; check the id, or it may have expired or been deleted", ErrNotFound, r.id)
}

// record reads one of the run's records. It is nil if there is none, or if it is another run's.
func (s *Store) record(ctx context.Context, p patience, r ref, q query) (*Record, error) {
	msg, err := s.get(ctx, p, r.stream(), q)
	if err != nil || msg == nil || msg.Subject != r.subject {
		return nil, err
	}
	return msg.record()
}

// refresh reads the run again. A new run under the same id does not count.
func (s *Store) refresh(ctx context.Context, p patience, run *Run) (*Run, error) {
	last, err := s.record(ctx, p, run.ref, query{Last: run.ref.subject})
	if err != nil {
		return nil, err
	}
	if last == nil || last.state.start != run.last.state.start {
		return nil, run.ref.notFound()
	}
	return run.asOf(last), nil
}

// Head reads the latest head of the run's backend response. It is nil until there is one.
func (s *Store) Head(ctx context.Context, run *Run) (*Head, error) {
	if run.last.state.head == 0 {
		return nil, nil
	}
	rec, err := s.referred(ctx, patient, run, run.last.state.head)
	if err != nil {
		return nil, err
	}
	return rec.Head, nil
}

// referred reads a record that another one points to.
func (s *Store) referred(ctx context.Context, p patience, run *Run, seq uint64) (*Record, error) {
	if seq == run.last.seq && run.last.payload != nil {
		return run.last, nil
	}
	msg, err := s.find(ctx, p, run.ref.stream(), seq)
	if err != nil {
		return nil, err
	}
	if msg == nil || msg.Subject != run.ref.subject {
		return nil, s.gone(ctx, run.ref)
	}
	return msg.record()
}

// Request opens what the run was started with: [Start.Request].
func (s *Store) Request(ctx context.Context, run *Run) ([]byte, error) {
	return s.readBlob(ctx, patient, run.ref, run.start.Request)
}
