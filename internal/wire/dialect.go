// Package wire turns a backend's bytes into events and events back into bytes.
//
// It guarantees that the events of a line-based stream do not depend on how
// the network split it, that memory is bounded by the event size limit, that a
// cut-off stream is reported and its unfinished event withheld, and that no
// event's content can break out of its frame. It does no I/O.
//
// All that is particular to one format is in its dialect_*.go file.
package wire

import "fmt"

// Dialect names a reply format. The empty Dialect means "not known yet".
type Dialect string

// rules is what rejoin knows of one dialect.
type rules interface {
	traits() traits
	// expect returns what a request shows of its reply, if it is one of this dialect's.
	expect(r *call) (x Expectation, ok bool)
	// recognise reports whether an event is this dialect's. A wrong yes would fail a healthy
	// run for lacking an end marker, so it takes more than a common word, unless the dialect is expected.
	recognise(e Event, expected bool) bool
	// judge notes what an event, or a whole JSON reply, says of the answer.
	judge(e Event, a *answer)
	// assemble adds what an event, or a whole JSON reply, has of the answer to its message.
	assemble(e Event, m *Message)
	// appendEnding words a failure or a cancel. If the dialect has no words for it, ok is false.
	appendEnding(dst []byte, end Ending) (out []byte, ok bool)
}

// traits are the facts about a dialect that need no code.
type traits struct {
	name    Dialect
	framing framing
	// heartbeat is what its parsers ignore between events.
	heartbeat string
	// endMarker names what must come before EOF, if anything must.
	endMarker string
	// header is a response header that names the dialect.
	header string
	// api says that its servers also give replies that are not streams, of any media type.
	api bool
	// dataOnly says that its SSE clients cannot read an id, a name or a comment.
	dataOnly bool
	// bareNames says that its SSE clients act on an event that has a name and no data.
	bareNames bool
	// ownIDs says that its clients take an SSE id to the backend, to resume there.
	ownIDs bool
}

// sseHeartbeat has no blank line, for which some parsers would dispatch an empty event.
const sseHeartbeat = ": ping\n"

// dialects are tried in this order.
var dialects = []rules{
	jsonRPC{}, agUI{}, gemini{}, anthropic{}, openAIResponses{}, openAIChat{}, ollama{}, langGraph{},
	aiSDK{}, assistantTransport{}, dataStream{}, plainSSE{}, ndjson{}, text{}, binary{},
}

var byName = func() map[Dialect]rules {
	all := map[Dialect]rules{AnyChat: anyChat{}}
	for _, r := range dialects {
		all[r.traits().name] = r
	}
	return all
}()

// rules of a dialect that is not known are those of plain SSE.
func (d Dialect) rules() rules {
	if r, ok := byName[d]; ok {
		return r
	}
	return plainSSE{}
}

// ParseDialect checks a dialect's name. The empty name asks for detection.
func ParseDialect(name string) (Dialect, error) {
	var all []Dialect
	for _, r := range dialects {
		all = append(all, r.traits().name)
	}
	if d := Dialect(name); d == "" || d != AnyChat && byName[d] != nil {
		return d, nil
	}
	return "", fmt.Errorf("unknown dialect %q: use one of %v, or leave it out to have it detected", name, all)
}

// ContentType is the dialect's usual media type, for when no backend gave one.
func (d Dialect) ContentType() string {
	switch d.rules().traits().framing {
	case framingDataStream, framingText:
		return "text/plain; charset=utf-8"
	case framingJSONLines:
		return "application/x-ndjson"
	case framingBinary:
		return "application/octet-stream"
	default:
		return sseType
	}
}

// Heartbeat returns what the dialect's parsers ignore between events. It is empty if there is nothing.
func (d Dialect) Heartbeat() string {
	if d == "" {
		return "\n" // before the first event, every line-based format ignores it
	}
	return d.rules().traits().heartbeat
}

// Verbatim reports whether the dialect's bytes are passed on exactly as they came.
func (d Dialect) Verbatim() bool { return d.rules().traits().framing.verbatim() }

// unannounced is for dialects that no request gives away.
type unannounced struct{}

func (unannounced) expect(*call) (Expectation, bool) { return Expectation{}, false }
