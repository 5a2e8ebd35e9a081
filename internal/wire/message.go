package wire

import (
	"bytes"
	"cmp"
	"encoding/json"
	"strconv"
	"unicode/utf8"
)

// partCost is what a part takes beside its text.
const partCost = 256

type partKind int

const (
	textPart partKind = iota
	reasoningPart
	toolPart
	hiddenPart // is no part of the answer
)

// part is a text, some reasoning, or a tool call. Its strings stay escaped as in JSON, with no quotes: joining them
// then costs a copy, and mends a surrogate pair that was split between two deltas.
type part struct {
	kind           partKind
	place          int
	id, name, text []byte
}

type partKey struct {
	kind partKind
	name string
}

// Usage is the tokens that a reply has reported. Nil is what it has not.
type Usage struct {
	Input  *int64 `json:"input_tokens"`
	Output *int64 `json:"output_tokens"`
}

// Message is an answer, as far as its events have told it. Each dialect's assemble method builds it.
type Message struct {
	Usage Usage

	parts               []*part
	byKey               map[partKey]*part
	finishReason, model []byte
	size                int
	spoken              bool
	// step and current are for the dialect: where its step begins among the parts, and whose delta an event is that does not say.
	step    int
	current [hiddenPart]string

	// A message that skims keeps no parts. It notes whether its last event was one delta and no more.
	skims  bool
	delta  []byte
	others bool
}

// Size is about the bytes that the message holds.
func (m *Message) Size() int { return m.size }

// Spoken reports whether any text, reasoning or tool call has come.
func (m *Message) Spoken() bool { return m.spoken }

// open begins a part, even if one has had its key.
func (m *Message) open(kind partKind, key string) *part {
	m.others = true
	p := &part{kind: kind, place: len(m.parts)}
	if !m.skims {
		if m.byKey == nil {
			m.byKey = map[partKey]*part{}
		}
		m.parts, m.byKey[partKey{kind, key}], m.size = append(m.parts, p), p, m.size+partCost+len(key)
	}
	return p
}

func (m *Message) find(kind partKind, key string) *part { return m.byKey[partKey{kind, key}] }

func (m *Message) at(kind partKind, key string) *part {
	if p := m.find(kind, key); p != nil {
		return p
	}
	return m.open(kind, key)
}

// add appends a JSON string to a part.
func (m *Message) add(kind partKind, key string, value []byte) {
	switch text := escaped(value); {
	case len(text) == 0:
	case m.skims:
		m.delta, m.others = value, m.others || m.delta != nil
	default:
		p := m.at(kind, key)
		p.text, m.size, m.spoken = append(p.text, text...), m.size+len(text), m.spoken || p.kind != hiddenPart
	}
}

// set gives a part all of its text, if value is a JSON string.
func (m *Message) set(kind partKind, key string, value []byte) {
	if m.others = true; !m.skims && escaped(value) != nil {
		p := m.at(kind, key)
		p.text, m.size = p.text[:0], m.size-len(p.text)
		m.add(kind, key, value)
	}
}

// setArguments gives a tool call a JSON value, unless its deltas have spelled the same.
func (m *Message) setArguments(key string, value []byte) {
	var want, have bytes.Buffer
	if m.others = true; m.skims || json.Compact(&want, value) != nil {
		return
	}
	var streamed string
	_ = json.Unmarshal(bytes.Join(quoted(m.at(toolPart, key).text), nil), &streamed) // it was checked as it came
	if json.Compact(&have, []byte(streamed)) != nil || have.String() != want.String() {
		m.set(toolPart, key, appendJSONString(nil, want.Bytes()))
	}
}

// call notes what an event has of a tool call's id and name.
func (m *Message) call(key string, id, name []byte) {
	if id, name = escaped(id), escaped(name); len(id)+len(name) == 0 {
		return
	}
	m.others, m.spoken = true, true
	p := m.at(toolPart, key)
	m.keep(&p.id, id)
	m.keep(&p.name, name)
}

// wholeCall adds a tool call that comes in one piece, with its arguments as an object or as JSON text.
func (m *Message) wholeCall(id, name, arguments []byte) {
	m.open(toolPart, "")
	if m.call("", id, name); startsWith(arguments, '"') {
		m.set(toolPart, "", arguments)
	} else if m.setArguments("", arguments); arguments == nil {
		m.setArguments("", []byte("{}"))
	}
}

// truncate drops the parts from one on.
func (m *Message) truncate(from int) {
	m.others = true
	for _, p := range m.parts[from:] {
		p.kind, p.text, p.place, m.size = hiddenPart, nil, -1, m.size-len(p.text)
	}
	m.parts = m.parts[:from]
}

// unread notes a value that clients make something of, and a message does not.
func (m *Message) unread(value []byte) { m.others = m.others || isSet(value) }

func (m *Message) finish(reason []byte) {
	m.unread(reason)
	m.keep(&m.finishReason, escaped(reason))
}

func (m *Message) madeBy(model []byte) { m.keep(&m.model, escaped(model)) }

func (m *Message) keep(to *[]byte, text []byte) {
	if len(text) > 0 && !m.skims {
		m.size += max(len(text)-len(*to), 0)
		*to = append((*to)[:0], text...)
	}
}

// used takes the counts so far.
func (m *Message) used(input, output []byte) {
	m.Usage = Usage{cmp.Or(count(input), m.Usage.Input), cmp.Or(count(output), m.Usage.Output)}
}

// usedMore takes the counts of one step among several.
func (m *Message) usedMore(input, output []byte) {
	m.others = m.others || input != nil || output != nil
	m.Usage = Usage{sum(m.Usage.Input, count(input)), sum(m.Usage.Output, count(output))}
}

func count(value []byte) *int64 {
	if len(value) == 0 || value[0] < '0' || value[0] > '9' {
		return nil
	}
	n, err := strconv.ParseInt(string(value), 10, 33) // so that no sum overflows
	if err != nil {
		return nil
	}
	return &n
}

func sum(a, b *int64) *int64 {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	return new(*a + *b)
}

// escaped is what stands between the quotes of a JSON string, or nil for any other value.
func escaped(value []byte) []byte {
	if !startsWith(value, '"') || !json.Valid(value) {
		return nil
	}
	if value = value[1 : len(value)-1]; !utf8.Valid(value) {
		return bytes.ToValidUTF8(value, []byte("\uFFFD"))
	}
	return value
}

// quoted is the pieces of one JSON string, or of null if the texts are empty.
func quoted(texts ...[]byte) [][]byte {
	for _, text := range texts {
		if len(text) > 0 {
			return append(append([][]byte{[]byte(`"`)}, texts...), []byte(`"`))
		}
	}
	return [][]byte{[]byte("null")}
}

// Fields returns the pieces of the message's JSON members, each after a comma. They share its memory.
func (m *Message) Fields() (pieces [][]byte) {
	put := func(before string, value ...[]byte) { pieces = append(append(pieces, []byte(before)), value...) }
	var texts [hiddenPart + 1][][]byte
	for _, p := range m.parts {
		texts[p.kind] = append(texts[p.kind], p.text)
	}
	put(`,"text":`, quoted(texts[textPart]...)...)
	put(`,"reasoning":`, quoted(texts[reasoningPart]...)...)
	put(`,"tool_calls":[`)
	separator := ""
	for _, p := range m.parts {
		if p.kind == toolPart {
			put(separator+`{"id":`, quoted(p.id)...)
			put(`,"name":`, quoted(p.name)...)
			put(`,"arguments":"`, p.text, []byte(`"}`))
			separator = ","
		}
	}
	put(`],"finish_reason":`, quoted(m.finishReason)...)
	put(`,"model":`, quoted(m.model)...)
	usage := []byte("null")
	if m.Usage != (Usage{}) {
		usage, _ = json.Marshal(m.Usage) // it holds only numbers
	}
	put(`,"usage":`, usage)
	return pieces
}
