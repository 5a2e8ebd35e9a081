package format

import (
	"encoding/json"
	"time"
)

// The JSON that records and entries hold.

// StartRecord is the payload of a run's first record.
type StartRecord struct {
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
	Request     Blob   `json:"request,omitzero"`
	// DropRequest says that only the doing of the run, and a retry, read the request.
	DropRequest bool `json:"drop_request,omitempty"`
	// TenantCap is the most that the tenant may store, if its gateway set that.
	TenantCap int64 `json:"tenant_cap,omitempty"`
	// CancelUnread is how long the run may go without a reader, if that is limited.
	CancelUnread time.Duration `json:"cancel_unread,omitempty"`

	// The run's messages in other streams. A message that names this run from
	// any other sequence is left over from a start that did not finish.
	Job         uint64 `json:"job"`
	IndexEntry  uint64 `json:"index_entry"`
	ThreadEntry uint64 `json:"thread_entry,omitempty"`

	RetryOf string `json:"retry_of,omitempty"`
	// Inherit names the run whose checkpoint a retry continues from.
	Inherit *Origin `json:"inherit,omitempty"`
	// Cancelled is set when a cancel came first: the run must end so, undone.
	Cancelled Reason `json:"cancelled,omitempty"`
}

// Origin names one run for good: its id may be used again after a delete.
type Origin struct {
	ID    string `json:"id"`
	Start uint64 `json:"start"`
}

// Origin is where a retry of the run finds its checkpoint, if anywhere.
func (r *Snapshot) Origin() *Origin {
	if r.Last.State.Checkpoint == 0 {
		return r.Start.Inherit
	}
	return &Origin{r.ID, r.Last.State.Start}
}

// RequestDropped reports whether nothing can need the run's request again.
func (r *Snapshot) RequestDropped() bool {
	return r.Start.DropRequest && r.End != nil && r.Status != Failed
}

// OwnerRecord is the payload of an attempt or a handover.
type OwnerRecord struct {
	Producer string `json:"producer"`
	// Backend says that it was the run's backend that went, and not its producer.
	Backend bool `json:"backend,omitempty"`
}

// EarlyCancel is the payload of a cancel that came before its run.
type EarlyCancel struct {
	User   string `json:"user,omitempty"`
	Reason Reason `json:"reason"`
	// Earlier are other users' cancels that still hold. Each has its time as At.
	Earlier []EarlyCancel `json:"earlier,omitempty"`
	At      time.Time     `json:"at,omitzero"`
}

// Void is a stretch of a run that a rewind took back: the sequences strictly between its two.
type Void [2]uint64

// RewindRecord lists the earlier voids too, so the latest one is all a reader needs.
type RewindRecord struct {
	To      string `json:"to"`
	Era     uint64 `json:"era,omitempty"` // of To
	Earlier []Void `json:"earlier,omitempty"`
}

// NewRewind is the payload of a rewind to an id.
func NewRewind(to Cursor, earlier []Void) []byte {
	return MustJSON(RewindRecord{to.plain().String(), to.era, earlier})
}

// Blob is sealed bytes, held in place or as pieces in the blob stream. Pieces
// are fetched by sequence, which needs no consumer and is answered by the leader.
type Blob struct {
	Inline []byte   `json:"inline,omitempty"`
	Pieces []uint64 `json:"pieces,omitempty"`
	// Mark is in the header of each piece, and Key tells which secret sealed them. Format 1 has neither.
	Mark string `json:"mark,omitempty"`
	Key  string `json:"key,omitempty"`
	// S2 says that the bytes were compressed before they were sealed.
	S2 bool `json:"s2,omitempty"`
	// Size is that of the bytes, and Stored that of the pieces. Format 1 has neither.
	Size   int64 `json:"size,omitempty"`
	Stored int64 `json:"stored,omitempty"`
}

// StartWindow bounds a start. What it leaves is given up long after, at OrphanAge.
const StartWindow = 30 * time.Second

// OrphanAge is how old an entry without a run must be to be given up: its start cannot come any more.
const OrphanAge = 2 * time.Minute

// Entry points from the index, a thread or the job queue to a run.
type Entry struct {
	Tenant string `json:"tenant,omitempty"`
	ID     string `json:"id,omitempty"`
	// Jobs and a thread's entries carry the owner. In a thread, one without an ID dismisses the run before it.
	Owner string `json:"owner,omitempty"`
	// Size is that of a job's request.
	Size int64 `json:"size,omitempty"`
	// Start is set in a job that replaces a lost one: the sequence of its run's start.
	Start uint64 `json:"start,omitempty"`

	Subject string    `json:"-"`
	Seq     uint64    `json:"-"`
	Time    time.Time `json:"-"`
}

// MustJSON encodes one of our own types, which cannot fail.
func MustJSON(v any) []byte {
	data, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return data
}
