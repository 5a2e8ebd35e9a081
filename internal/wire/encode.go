package wire

import (
	"bytes"
	"encoding/base64"
	"slices"
	"unicode/utf8"
)

// AppendEvent appends an event as the raw view sends it, with our id where the dialect can carry one.
func (d Dialect) AppendEvent(dst, id []byte, name string, data []byte) []byte {
	switch t := d.rules().traits(); {
	case name == FieldsEvent:
		return dst
	case t.framing.verbatim():
		return append(dst, data...)
	case t.framing != framingSSE:
		return append(appendOneLine(slices.Grow(dst, len(data)+1), data), '\n')
	case t.dataOnly:
		return AppendSSE(dst, nil, "", joinLines(data))
	default:
		return AppendSSE(dst, id, name, data)
	}
}

// AppendOwnEvent is AppendEvent with the backend's own ids.
func (d Dialect) AppendOwnEvent(dst []byte, name string, data []byte) []byte {
	if name == FieldsEvent && !d.rules().traits().dataOnly {
		return append(dst, data...)
	}
	return d.AppendEvent(dst, nil, name, data)
}

// joinLines is for clients that read one data line an event.
func joinLines(data []byte) []byte {
	if bytes.IndexByte(data, '\n') < 0 {
		return data
	}
	return appendOneLine(nil, data)
}

// AppendSSE appends one server-sent event. An empty id or name gets no line.
// SSE cannot carry a CR, so any line break in data is read back as LF; the
// bytes of a ChunkEvent are wrapped in JSON to stay exact.
func AppendSSE(dst, id []byte, name string, data []byte) []byte {
	if len(data) > cap(dst)-len(dst) { // a large event would be copied at each growth
		breaks := bytes.Count(data, []byte{'\n'}) + bytes.Count(data, []byte{'\r'})
		dst = slices.Grow(dst, len(id)+len(name)+len(data)+len("data: ")*breaks+len("id: \nevent: \ndata: \n\n"))
	}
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
