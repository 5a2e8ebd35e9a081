package streams

import (
	"github.com/rejoin-stream/rejoin/streams/internal/catalog"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/jobs"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

// The types that the layers below define. Their fields and methods are documented there.
type (
	// Connection says where NATS is and how to prove who we are.
	Connection = jet.Connection
	// StreamHealth describes one JetStream stream.
	StreamHealth = layout.StreamHealth
	// Writer writes one run. It is safe for concurrent use. Close it when done.
	Writer = runlog.Writer
	// Reader reads one run from a cursor. It is for one goroutine.
	Reader = runlog.Reader
	// Batch is the records that a reader has ready. With none, time has passed.
	Batch = runlog.Batch
	// Progress is what a run's earlier owners left to continue from.
	Progress = runlog.Progress
	// Milestone is a step of a run other than its events.
	Milestone = runlog.Milestone
	// Thread follows the runs of one thread.
	Thread = catalog.Thread
	// Filter selects runs. Zero fields select all.
	Filter = catalog.Filter
	// Page is some runs, newest first. It may be short and still have a Next.
	Page = catalog.Page
	// Queue is the jobs of one backend or task.
	Queue = jobs.Queue
	// Job is an offer of a run. The queue may offer one twice; only the log decides who owns it.
	Job = jobs.Job
	// Notice says that a run has ended.
	Notice = jobs.Notice
	// QueueHealth counts the unfinished runs of one backend or task.
	QueueHealth = jobs.QueueHealth
	// Cursor is the id of an event, and so a place in a run. The zero Cursor is the start.
	Cursor = format.Cursor
	// Event is one event of a run: a Name and its Data.
	Event = format.Event
	// Head is the start of a backend's response.
	Head = format.Head
	// Record is one stored step of a run: events, a Head, a Rewind or the End.
	Record = format.Record
	// Run is a run as it stood when it was read. Its JSON form is the HTTP API's.
	Run = format.Run
	// Status is where a run stands.
	Status = format.Status
	// Reason is why a run failed or was cancelled.
	Reason = format.Reason
	// End is how a run ended.
	End = format.End
	// Scope is whose runs a call may see: a Tenant's, or one User's among them.
	Scope = format.Scope
	// Limits bound one run. A zero field takes the default.
	Limits = format.Limits
)

// The statuses of a run. The last three are final.
const (
	Queued    = format.Queued
	Running   = format.Running
	Completed = format.Completed
	Failed    = format.Failed
	Cancelled = format.Cancelled
)

// The reasons for an end.
const (
	BackendError       = format.BackendError
	BackendUnreachable = format.BackendUnreachable
	Truncated          = format.Truncated
	Stalled            = format.Stalled
	TimedOut           = format.TimedOut
	ProducerLost       = format.ProducerLost
	TaskError          = format.TaskError
	EventTooLarge      = format.EventTooLarge
	RunTooLarge        = format.RunTooLarge
	Requested          = format.Requested
	Replaced           = format.Replaced
	Unread             = format.Unread
)

// ParseCursor reads an event id. Empty text and "0" are the start, and a "seq:" prefix is allowed.
func ParseCursor(text string) (Cursor, error) { return format.ParseCursor(text) }

// FormatVersion is the stored format that this release writes. It reads the earlier ones too.
const FormatVersion = layout.FormatVersion

// AnyIndex pushes events after whatever the run has.
const AnyIndex = runlog.AnyIndex
