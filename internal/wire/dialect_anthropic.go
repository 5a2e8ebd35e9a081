package wire

import (
	"cmp"
	"strings"
)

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

func (d anthropic) assemble(e Event, m *Message) {
	index, delta := string(field(e.Data, "index")), field(e.Data, "delta")
	switch cmp.Or(string(e.kind()), e.Name) {
	case "message_start":
		d.assembleMessage(field(e.Data, "message"), m)
	case "message":
		d.assembleMessage(e.Data, m)
	case "content_block_start":
		d.assembleBlock(index, field(e.Data, "content_block"), m)
	case "content_block_delta":
		m.add(textPart, index, field(delta, "text"))
		m.add(reasoningPart, index, field(delta, "thinking"))
		m.add(toolPart, index, field(delta, "partial_json"))
	case "content_block_stop":
		d.endBlock(index, m)
	case "message_delta":
		m.finish(field(delta, "stop_reason"))
		m.used(field(e.Data, "usage", "input_tokens"), field(e.Data, "usage", "output_tokens"))
	}
}

func (d anthropic) assembleMessage(message []byte, m *Message) {
	m.madeBy(field(message, "model"))
	m.finish(field(message, "stop_reason"))
	m.used(field(message, "usage", "input_tokens"), field(message, "usage", "output_tokens"))
	for block := range elements(field(message, "content")) {
		d.assembleBlock("", block, m)
		d.endBlock("", m)
	}
}

func (anthropic) assembleBlock(index string, block []byte, m *Message) {
	switch kind := string(stringField(block, "type")); {
	case kind == "text":
		m.open(textPart, index)
		m.add(textPart, index, field(block, "text"))
	case kind == "thinking":
		m.open(reasoningPart, index)
		m.add(reasoningPart, index, field(block, "thinking"))
	case strings.HasSuffix(kind, "tool_use"):
		m.open(toolPart, index)
		if m.call(index, field(block, "id"), field(block, "name")); isSet(field(block, "input")) {
			m.setArguments(index, field(block, "input"))
		}
	}
}

// endBlock gives a call that had no deltas the empty input that it began with.
func (anthropic) endBlock(index string, m *Message) {
	if p := m.find(toolPart, index); p != nil && len(p.text) == 0 {
		m.setArguments(index, []byte("{}"))
	}
}
