// Package wire turns a backend's bytes into events and events back into bytes.
//
// It guarantees that the events of a line-based stream do not depend on how
// the network split it, that memory is bounded by the event size limit, that a
// cut-off stream is reported and its unfinished event withheld, and that no
// event's content can break out of its frame. It does no I/O.
package wire

import (
	"bytes"
	"fmt"
	"slices"
)

// Dialect is a stream format: its framing, its end marker and its words for
// failure. The empty Dialect means "not known yet".
type Dialect string

// The dialects.
const (
	OpenAIChat         Dialect = "openai-chat"
	OpenAIResponses    Dialect = "openai-responses"
	Anthropic          Dialect = "anthropic"
	AISDK              Dialect = "ai-sdk"
	AssistantTransport Dialect = "assistant-transport"
	DataStream         Dialect = "data-stream"
	SSE                Dialect = "sse"
	NDJSON             Dialect = "ndjson"
	Text               Dialect = "text"
	Binary             Dialect = "binary"
)

// AnyChat stands in for the unknown dialect of a run that ends before its first
// event, when the reader is known to be a chat UI. Its failure and cancel frames
// suit the parsers of AISDK, AssistantTransport and DataStream alike.
const AnyChat Dialect = "any-chat"

const doneMarker = "[DONE]"

// ParseDialect checks a dialect's name. The empty name asks for detection.
func ParseDialect(name string) (Dialect, error) {
	all := []Dialect{OpenAIChat, OpenAIResponses, Anthropic, AISDK, AssistantTransport, DataStream, SSE, NDJSON, Text, Binary}
	if d := Dialect(name); d == "" || slices.Contains(all, d) {
		return d, nil
	}
	return "", fmt.Errorf("unknown dialect %q: use one of %v, or leave it out to have it detected", name, all)
}

// IsSSE reports whether the dialect is known to be framed as server-sent events.
func (d Dialect) IsSSE() bool {
	return d == SSE || d.endMarker() != ""
}

// ContentType is the dialect's usual media type, for when no backend gave one.
func (d Dialect) ContentType() string {
	switch d {
	case DataStream, Text:
		return "text/plain; charset=utf-8"
	case NDJSON:
		return "application/x-ndjson"
	case Binary:
		return "application/octet-stream"
	default:
		return "text/event-stream"
	}
}

// Heartbeat returns bytes that the dialect's parsers ignore between events, or
// nil if there are none.
func (d Dialect) Heartbeat() []byte {
	switch d {
	case Text, Binary:
		return nil
	case NDJSON:
		return []byte(" ")
	case DataStream, "":
		return []byte("\n")
	default:
		// No blank line: some parsers would dispatch an empty event for it.
		return []byte(": ping\n")
	}
}

// Ends reports whether an event is the dialect's end marker.
func (d Dialect) Ends(name string, data []byte) bool {
	switch d {
	case OpenAIChat, AISDK, AssistantTransport:
		return isDone(data)
	case Anthropic:
		return isType(name, data, "message_stop")
	case OpenAIResponses:
		// An incomplete response hit a limit of the model's; the stream is whole.
		return isType(name, data, "response.completed") || isType(name, data, "response.incomplete")
	default:
		return false
	}
}

// endMarker names what must come before EOF, if anything must.
func (d Dialect) endMarker() string {
	switch d {
	case OpenAIChat, AISDK, AssistantTransport:
		return doneMarker
	case Anthropic:
		return "message_stop"
	case OpenAIResponses:
		return "response.completed"
	default:
		return ""
	}
}

func isDone(data []byte) bool {
	return string(bytes.TrimSpace(data)) == doneMarker
}

// isType matches an event by its name or, as some servers send none, by the
// type field of its data.
func isType(name string, data []byte, want string) bool {
	if name != "" && name != "message" {
		return name == want
	}
	return bytes.Contains(data, []byte(want)) && string(stringField(data, "type")) == want
}
