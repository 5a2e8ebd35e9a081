package wire

import "strings"

// Anthropic is Anthropic's Messages API.
const Anthropic Dialect = "anthropic"

type anthropic struct{}

func (anthropic) traits() traits {
	return traits{name: Anthropic, framing: framingSSE, heartbeat: sseHeartbeat, endMarker: "message_stop", api: true}
}

func (anthropic) expect(c *call) (Expectation, bool) {
	// Many apps have a /messages, and Vertex AI serves this one under other paths.
	ours := strings.HasSuffix(c.path, "/v1/messages") || strings.HasSuffix(c.path, "/messages") && c.has("max_tokens") || c.has("anthropic_version")
	return Expectation{Stream: c.streams()}, ours
}

func (anthropic) recognise(e Event, expected bool) bool {
	switch kind := e.kind(); string(kind) {
	case "message_start":
		return expected || e.Name == string(kind) || field(e.Data, "message", "role") != nil
	case "content_block_start", "content_block_delta", "content_block_stop":
		return expected || e.Name == string(kind) || e.has("index")
	case "message_delta":
		return expected || e.Name == string(kind)
	}
	return expected && e.is("message_stop")
}

func (anthropic) judge(e Event, a *answer) {
	switch {
	case e.Name == "error":
		a.tellFinal(errorMessage(e.Data))
	case e.is("message_stop"):
		a.stage = Over
	case isAPIError(e.Data): // the SDKs skip an event that has no name
		a.fail(errorMessage(e.Data))
	}
}

func (anthropic) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	return appendErrorEvent(dst, end, end.errorObject()), true
}
