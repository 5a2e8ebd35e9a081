package wire

// AnyChat stands in for the unknown dialect of a run that ends before its first
// event, when the reader is known to be a chat UI. Its failure and cancel frames
// suit the parsers of AISDK, AssistantTransport and DataStream alike.
const AnyChat Dialect = "any-chat"

type anyChat struct{ plain }

func (anyChat) traits() traits { return traits{name: AnyChat, framing: framingSSE, heartbeat: "\n"} }

// SSE parsers skip the data stream's line. The data stream's parser skips lines
// that are not JSON, which is why the error spans two and has no id.
func (anyChat) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	dst, _ = dataStream{}.appendEnding(dst, end)
	if end.Cancelled {
		return AppendSSE(dst, nil, "", []byte(doneMarker)), true
	}
	message := quote(end.Message)
	return appendThenDone(dst, nil, `{"type":"error","path":[],`+"\n"+`"error":`+message+`,"errorText":`+message+`}`), true
}
