package wire

import "bytes"

// DataStream is the line format of AI SDK 4, which assistant-ui still uses.
const DataStream Dialect = "data-stream"

type dataStream struct{ unannounced }

func (dataStream) traits() traits {
	return traits{name: DataStream, framing: framingDataStream, heartbeat: "\n", header: "X-Vercel-Ai-Data-Stream"}
}

// Its framing gives it away before any event does.
func (dataStream) recognise(Event, bool) bool { return false }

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

func (dataStream) judge(e Event, a *answer) {
	switch code, value, _ := bytes.Cut(e.Data, []byte(":")); string(code) {
	case "3":
		if !isWarning(value) {
			a.tell(errorMessage(value))
		}
	case "d":
		if reason := field(value, "finishReason"); string(reason) == `"error"` {
			a.fail(finishedAs(reason))
		}
	}
}

func (dataStream) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	if end.Cancelled {
		// Its decoder allows a fixed list of reasons; this one means incomplete, with no error.
		return append(dst, `d:{"finishReason":"other",`+noUsage+"}\n"...), true
	}
	return append(dst, "3:"+quote(end.Message)+"\n"...), true
}

func (dataStream) assemble(e Event, m *Message) {
	code, value, _ := bytes.Cut(e.Data, []byte(":"))
	value = bytes.TrimSpace(value)
	switch call := field(value, "toolCallId"); string(code) {
	case "0":
		m.add(textPart, "", value)
	case "aui-text-delta":
		m.add(textPart, "", field(value, "textDelta"))
	case "g":
		m.add(reasoningPart, "", value)
	case "aui-reasoning-delta":
		m.add(reasoningPart, "", field(value, "reasoningDelta"))
	case "b", "9":
		m.call(string(call), call, field(value, "toolName"))
		m.setArguments(string(call), field(value, "args"))
	case "c":
		m.unread(field(value, "isFinal"))
		m.add(toolPart, string(call), field(value, "argsTextDelta"))
	case "aui-state":
		assembleState(value, m)
	case "d", "e":
		assembleFinish(value, string(code) == "d", m)
	}
}
