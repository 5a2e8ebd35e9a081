package wire

import (
	"bytes"
	"encoding/base64"
	"unicode/utf8"
)

// AppendEvent appends an event as the raw view sends it. Only SSE carries the
// id and the name.
func (d Dialect) AppendEvent(dst, id []byte, name string, data []byte) []byte {
	switch d {
	case Text, Binary:
		return append(dst, data...)
	case NDJSON, DataStream:
		return append(appendOneLine(dst, data), '\n')
	default:
		return AppendSSE(dst, id, name, data)
	}
}

// AppendSSE appends one server-sent event. An empty id or name gets no line.
// SSE cannot carry a CR, so any line break in data is read back as LF; the
// bytes of a ChunkEvent are wrapped in JSON to stay exact.
func AppendSSE(dst, id []byte, name string, data []byte) []byte {
	if len(id) > 0 {
		dst = append(appendOneLine(append(dst, "id: "...), id), '\n')
	}
	if name != "" {
		dst = append(appendOneLine(append(dst, "event: "...), name), '\n')
	}
	if name == ChunkEvent {
		return append(appendChunk(append(dst, "data: "...), data), "\n\n"...)
	}
	hasCR := bytes.IndexByte(data, '\r') >= 0
	for {
		end := lineEnd(data, hasCR)
		dst = append(append(append(dst, "data: "...), data[:end]...), '\n')
		if end == len(data) {
			return append(dst, '\n')
		}
		if bytes.HasPrefix(data[end:], []byte("\r\n")) {
			end++
		}
		data = data[end+1:]
	}
}

func appendChunk(dst, data []byte) []byte {
	if utf8.Valid(data) {
		return append(appendJSONString(append(dst, `{"text":`...), data), '}')
	}
	return append(base64.StdEncoding.AppendEncode(append(dst, `{"base64":"`...), data), `"}`...)
}

// appendOneLine appends s with spaces for its line breaks, which would start a
// frame of the sender's choosing. To JSON the two mean the same.
func appendOneLine[S string | []byte](dst []byte, s S) []byte {
	dst = append(dst, s...)
	added := dst[len(dst)-len(s):]
	if bytes.IndexByte(added, '\n') < 0 && bytes.IndexByte(added, '\r') < 0 {
		return dst
	}
	for i, c := range added {
		if c == '\n' || c == '\r' {
			added[i] = ' '
		}
	}
	return dst
}
