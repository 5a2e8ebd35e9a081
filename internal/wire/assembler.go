package wire

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
)

// newJudge reads a run's stored events. A dialect that is only a framing, as a pushed run's is, may still show another.
func newJudge(d Dialect, x Expectation) judge {
	j := judge{answer: answer{Expectation: x}, plain: plainSSE{}, window: detectionWindow}
	if r := d.rules(); d != AnyChat && r != plainOf(r.traits().framing) || d == DataStream {
		j.found = r
	}
	return j
}

// assemble adds an event to a message, by the dialect as far as that is known.
func (j *judge) assemble(e Event, m *Message) {
	if j.found == nil {
		j.see(e)
	}
	cmp.Or(j.found, j.plain).assemble(e, m)
}

// Assembler builds the message of one run from its stored events.
type Assembler struct {
	Message
	judge   judge
	dialect Dialect
	json    bool
	seen    int
	body    []byte // of a reply that was passed on as it came
}

// NewAssembler takes the dialect and Content-Type of the run's head, if it has one.
func NewAssembler(d Dialect, x Expectation, contentType string) *Assembler {
	return &Assembler{judge: newJudge(d, x), dialect: d, json: isJSON(mediaType(contentType))}
}

// Add takes the next event that stands.
func (a *Assembler) Add(e Event) {
	switch {
	case e.Name == FieldsEvent, a.dialect == Binary:
	case e.Name == ChunkEvent:
		a.body, a.spoken = append(a.body, e.Data...), true
		a.size += 2 * len(e.Data) // and its copy in the parts
	default:
		known, before := a.judge.found, a.size
		a.judge.assemble(e, &a.Message)
		// A stream may have taken its dialect from a later event, such as an error, and been plain until then.
		if a.seen++; a.seen > detectionWindow || known == nil || a.dialect == DataStream || known.recognise(e, true) {
			a.seen = detectionWindow
		} else if a.size == before {
			plain{}.assemble(e, &a.Message)
		}
	}
}

// Close reads a reply that did not stream. It reports false if that is JSON, and nothing of it can be read yet.
func (a *Assembler) Close() bool {
	body, j := a.body, &a.judge
	if a.body = nil; len(body) == 0 {
		return true
	}
	if !a.json && j.rules() == nil {
		// SSE under a wrong label is believed only in a known dialect.
		if a.readSSE(body); j.found == nil {
			a.Message = Message{size: a.size}
			a.add(textPart, "", appendJSONString(nil, body))
		}
		return true
	}
	documents := bytes.Lines(body)
	switch {
	case startsWith(skipSpace(body), '[') && j.rules() != nil:
		documents = elements(body)
	case json.Valid(body):
		documents = slices.Values([][]byte{body})
	case !startsWith(skipSpace(body), '{'):
		a.readSSE(body)
		return true
	}
	read := false
	for document := range documents {
		if json.Valid(document) && startsWith(skipSpace(document), '{') {
			j.plain, read = cmp.Or(j.rules(), j.plain), true
			j.assemble(Event{Data: document}, &a.Message)
		}
	}
	return read
}

func (a *Assembler) readSSE(body []byte) {
	_ = newFramer(framingUnknown, len(body)).Feed(body, func(e Event) error { // what came before an error stands
		a.judge.assemble(e, &a.Message)
		return nil
	})
}

// mayCount reports, quickly, whether an event may hold a count of tokens.
func mayCount(data []byte) bool {
	return bytes.Contains(data, []byte("kens\"")) || bytes.Contains(data, []byte("TokenCount\"")) || bytes.Contains(data, []byte("val_count\""))
}
