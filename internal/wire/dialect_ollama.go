package wire

import (
	"path"
	"strings"
)

// Ollama is Ollama's own API: chat and generate, and the progress of pull, push and create.
const Ollama Dialect = "ollama"

type ollama struct{}

func (ollama) traits() traits {
	return traits{name: Ollama, framing: framingJSONLines, heartbeat: ndjson{}.traits().heartbeat, endMarker: `"done":true`, api: true}
}

func (ollama) expect(c *call) (Expectation, bool) {
	dir, name := path.Split(c.path)
	ours := strings.HasSuffix(dir, "/api/") && (name == "chat" || name == "generate" || name == "pull" || name == "push" || name == "create")
	// /api/chat is also where chat apps answer, in SSE.
	app := c.has("id") || c.has("threadId") || strings.Contains(c.accept, sseType)
	return Expectation{Stream: string(c.fields["stream"]) != "false"}, ours && !app && (c.has("model") || c.has("name"))
}

func (ollama) recognise(e Event, expected bool) bool {
	if expected {
		return e.has("done") || e.has("status")
	}
	return e.has("done") && (e.has("model") || field(e.Data, "message", "role") != nil) && (e.has("message") || e.has("response"))
}

func (ollama) judge(e Event, a *answer) {
	for key, value := range members(e.Data) {
		switch {
		case string(key) == "error" && isSet(value):
			a.tellFinal(errorMessage(e.Data))
		case string(key) == "done" && string(value) == "true":
			a.stage = Over
		case string(key) == "status": // create goes on after the success of its own pull
			a.wholeIf(string(value) == `"success"`)
		}
	}
}

func (ollama) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	return append(dst, `{"error":`+quote(end.text())+"}\n"...), true
}

func (ollama) assemble(e Event, m *Message) {
	m.madeBy(field(e.Data, "model"))
	m.finish(field(e.Data, "done_reason"))
	m.used(field(e.Data, "prompt_eval_count"), field(e.Data, "eval_count"))
	m.unread(field(e.Data, "logprobs"))
	m.add(reasoningPart, "", field(e.Data, "thinking"))
	m.add(textPart, "", field(e.Data, "response"))
	message := field(e.Data, "message")
	m.unread(field(message, "images"))
	m.add(reasoningPart, "", field(message, "thinking"))
	m.add(textPart, "", field(message, "content"))
	for call := range elements(field(message, "tool_calls")) {
		m.wholeCall(field(call, "id"), field(call, "function", "name"), field(call, "function", "arguments"))
	}
}
