package wire

import (
	"bytes"
	"net/http"
	"strings"
)

// fromHeaders returns the dialect as far as headers tell it. It is empty for a
// body labelled SSE, whose events must decide.
func fromHeaders(configured Dialect, h http.Header) Dialect {
	media, _, _ := strings.Cut(h.Get("Content-Type"), ";")
	media = strings.ToLower(strings.TrimSpace(media))
	switch {
	case configured.covers(media):
		return configured
	case h.Get("X-Vercel-Ai-Ui-Message-Stream") != "":
		return AISDK
	case h.Get("X-Vercel-Ai-Data-Stream") != "" && media != "text/event-stream":
		return DataStream
	}
	switch media {
	case "text/event-stream":
		return ""
	case "application/x-ndjson", "application/ndjson", "application/jsonl", "application/x-jsonl",
		"application/jsonlines", "application/x-jsonlines", "application/stream+json":
		return NDJSON
	case "", "application/json", "application/xml":
		return Text
	}
	if strings.HasPrefix(media, "text/") || strings.HasSuffix(media, "+json") || strings.HasSuffix(media, "+xml") {
		return Text
	}
	return Binary
}

// covers reports whether a configured dialect applies to a reply of this media
// type. It overrules a wrong label, but an API also has replies that are not
// streams: JSON, and from the providers audio and transcripts too.
func (d Dialect) covers(media string) bool {
	switch d {
	case "":
		return false
	case OpenAIChat, OpenAIResponses, Anthropic:
		return media == "text/event-stream" || media == ""
	case NDJSON, Text, Binary:
		return true
	default:
		return media != "application/json"
	}
}

// fromEvent returns the dialect that an SSE event gives away. A wrong guess
// would fail a healthy run for lacking an end marker, so each rule asks for
// more than a common word.
func fromEvent(e Event) Dialect {
	has := func(key string) bool { return field(e.Data, key) != nil }
	kind := string(stringField(e.Data, "type"))
	switch kind {
	case "message_start", "content_block_start", "content_block_delta", "content_block_stop", "message_delta":
		if e.Name == kind {
			return Anthropic
		}
	case "start-step":
		return AISDK
	case "text-start", "reasoning-start":
		if has("id") {
			return AISDK
		}
	case "text-delta":
		if has("id") && has("delta") {
			return AISDK
		}
		if has("path") && has("textDelta") {
			return AssistantTransport
		}
	case "part-start":
		if has("part") {
			return AssistantTransport
		}
	case "update-state":
		if has("operations") {
			return AssistantTransport
		}
	case "error", "step-start", "annotations", "data":
		if has("errorText") {
			return AISDK
		}
		if startsWith(field(e.Data, "path"), '[') {
			return AssistantTransport
		}
	}
	if strings.HasPrefix(kind, "response.") && (has("sequence_number") || has("response") || has("item_id")) {
		return OpenAIResponses
	}
	switch string(stringField(e.Data, "object")) {
	case "chat.completion.chunk", "text_completion":
		return OpenAIChat
	}
	if choices := field(e.Data, "choices"); startsWith(choices, '[') && bytes.Contains(choices, []byte(`"delta"`)) {
		return OpenAIChat
	}
	return SSE
}

// isDataStreamLine matches `0:"text"` and `aui-state:[...]`.
func isDataStreamLine(line []byte) bool {
	code, value, _ := bytes.Cut(line, []byte(":"))
	if len(value) == 0 || !bytes.ContainsAny(value[:1], `"[{`) {
		return false
	}
	if len(code) == 1 {
		return bytes.ContainsAny(code, "0123456789abcdefghijk")
	}
	return bytes.HasPrefix(code, []byte("aui-"))
}

// isPing matches keep-alives that come as events: Anthropic's, and a bare
// "event: ping". Stored, they would hide a stalled backend.
func isPing(e Event) bool {
	if e.Name != "ping" {
		return false
	}
	return len(e.Data) == 0 || len(e.Data) <= len(`{ "type": "ping" }`) && string(stringField(e.Data, "type")) == "ping"
}
