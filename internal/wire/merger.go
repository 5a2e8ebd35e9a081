package wire

import "bytes"

// maxMerged bounds the text of one merged event, and maxDelta an event that is merged. So a merger holds under 32 KiB.
const maxMerged, maxDelta = 16 << 10, 4 << 10

// Merger joins adjacent deltas of one part. Two events are joined only if each is a delta and no more, and
// they are the same but for their text and what changes with every event. The result is the last, with all the text.
type Merger struct {
	judge judge
	skim  Message

	id, last, text []byte // of the events that are held
	name           string
	from, to       int // where last has its own text
	shape, spare   []byte
}

// Encoder is [Dialect.AppendEvent].
type Encoder func(dst, id []byte, name string, data []byte) []byte

// NewMerger returns a merger for a run of that dialect, which may not be known.
func NewMerger(d Dialect, x Expectation) *Merger {
	return &Merger{judge: newJudge(d, x), skim: Message{skims: true}}
}

// Add appends to dst the frames that an event leaves nothing more to join to.
func (m *Merger) Add(dst, id []byte, e Event, encode Encoder) []byte {
	if e.Name == FieldsEvent {
		return dst
	}
	m.skim.delta, m.skim.others = nil, false
	if len(e.Data) <= maxDelta && e.Name != ChunkEvent {
		m.judge.assemble(e, &m.skim)
	}
	delta := m.skim.delta
	if delta == nil || m.skim.others {
		return encode(m.Flush(dst, encode), id, e.Name, e.Data)
	}
	from := cap(e.Data) - cap(delta) + 1 // it is a slice of the data
	to := from + len(delta) - 2
	m.spare = appendShape(m.spare[:0], e.Data, from, to)
	if e.Name != m.name || !bytes.Equal(m.spare, m.shape) || len(m.text)+len(delta) > maxMerged {
		dst = m.Flush(dst, encode)
	}
	m.shape, m.spare, m.name, m.from, m.to = m.spare, m.shape, e.Name, from, to
	m.id, m.last, m.text = append(m.id[:0], id...), append(m.last[:0], e.Data...), append(m.text, e.Data[from:to]...)
	return dst
}

// Flush appends the frame of the events that are held, if any are.
func (m *Merger) Flush(dst []byte, encode Encoder) []byte {
	if len(m.text) == 0 {
		return dst
	}
	dst = encode(dst, m.id, m.name, bytes.Join([][]byte{m.last[:m.from], m.text, m.last[m.to:]}, nil))
	m.text = m.text[:0]
	return dst
}

// appendShape appends data less its text, and less the members of which a client keeps only the latest.
func appendShape(dst, data []byte, from, to int) []byte {
	at := 0
	skip := func(from, to int) { dst, at = append(dst, data[at:from]...), to }
	for key, value := range members(data) {
		switch string(key) {
		case "sequence_number", "obfuscation", "created", "created_at", "createTime", "timestamp", "usage", "usageMetadata":
			if start := cap(data) - cap(value); len(value) > 0 {
				if at <= from && from < start {
					skip(from, to)
				}
				skip(start, start+len(value))
			}
		}
	}
	if at <= from {
		skip(from, to)
	}
	return append(dst, data[at:]...)
}
