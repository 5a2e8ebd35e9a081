package wire

import "bytes"

// Event names that have a meaning to rejoin.
const (
	// ChunkEvent carries raw bytes of a text or binary stream.
	ChunkEvent = "rejoin.chunk"
	// CheckpointEvent carries a backend's recovery state; readers never see it.
	CheckpointEvent = "rejoin.checkpoint"
	// HandoverEvent is a checkpoint by which a backend asks to be called again.
	HandoverEvent = "rejoin.handover"
	// doneEvent is the end marker of a reply that names it in endMarkerHeader. Readers never see it.
	doneEvent, endMarkerHeader = "rejoin.done", "Rejoin-End-Marker"
	// FieldsEvent carries the id: and retry: lines of the backend's next event, for a caller that needs its own ids.
	FieldsEvent = "rejoin.fields"
)

// Event is one event of a stream.
type Event struct {
	Name string
	Data []byte // valid only until emit returns
	ID   string // from this event's own id: line, else empty

	hasData, hasID bool
	retry          string
}

// kind is the type field of the event's data.
func (e Event) kind() []byte { return stringField(e.Data, "type") }

func (e Event) has(key string) bool { return field(e.Data, key) != nil }

// is matches an event by its name or, as some servers send none, by its kind.
func (e Event) is(kind string) bool {
	if e.Name != "" && e.Name != "message" {
		return e.Name == kind
	}
	return bytes.Contains(e.Data, []byte(kind)) && string(e.kind()) == kind
}

// empty reports whether an SSE block held nothing but an id or a retry time.
func (e Event) empty() bool { return !e.hasData && e.Name == "" }

// fields returns the event's id: and retry: lines, and the blank line too if nothing else is to follow.
func (e Event) fields(alone bool) (lines []byte) {
	if e.hasID {
		lines = append(lines, "id: "+e.ID+"\n"...)
	}
	if e.retry != "" {
		lines = append(lines, "retry: "+e.retry+"\n"...)
	}
	if alone && lines != nil {
		lines = append(lines, '\n')
	}
	return lines
}
