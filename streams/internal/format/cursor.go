package format

import (
	"fmt"
	"strconv"
	"strings"
)

// Cursor is the id of an event, and so a place in a run. The zero Cursor is the start.
//
// A record's first event has the record's stream sequence as its id, 1041, and
// the rest are 1041.001, 1041.002 and so on. In a run that has an era, its
// six digits follow those three, as in 1041.000482913: see [State].
type Cursor struct {
	seq uint64
	sub int
	era uint64
}

// ParseCursor reads an event id. Empty text and "0" are the start, and a "seq:" prefix is allowed.
func ParseCursor(text string) (Cursor, error) {
	if text == "" {
		return Cursor{}, nil
	}
	whole, fraction, dotted := strings.Cut(strings.TrimPrefix(text, "seq:"), ".")
	seq, err := strconv.ParseUint(whole, 10, 63)
	var sub, era uint64
	if err == nil && dotted {
		sub, err = strconv.ParseUint(fraction, 10, 32)
	}
	plain := len(fraction) == 3 && sub > 0
	if len(fraction) == 9 {
		sub, era = sub/1e6, sub%1e6
	}
	if err != nil || dotted && (!plain && era < 1e5 || seq == 0) {
		return Cursor{}, fmt.Errorf("%w: %.40q is not an event id; send one as you received it, such as 1041 or 1041.002", ErrBadCursor, text)
	}
	return Cursor{seq, int(sub), era}, nil
}

// IsZero reports whether c is the start.
func (c Cursor) IsZero() bool { return c.seq == 0 }

// Before reports whether c comes earlier in a run than other.
func (c Cursor) Before(other Cursor) bool {
	return c.seq < other.seq || c.seq == other.seq && c.sub < other.sub
}

// Append appends the id to dst.
func (c Cursor) Append(dst []byte) []byte {
	dst = strconv.AppendUint(dst, c.seq, 10)
	if c.sub == 0 && c.era == 0 {
		return dst
	}
	dst = append(dst, '.', byte('0'+c.sub/100), byte('0'+c.sub/10%10), byte('0'+c.sub%10))
	if c.era != 0 {
		dst = strconv.AppendUint(dst, c.era, 10)
	}
	return dst
}

func (c Cursor) String() string { return string(c.Append(nil)) }

// SeqOf is the sequence of the record that has the event.
func SeqOf(c Cursor) uint64 { return c.seq }

// IndexOf is the event's place in its record, from 0.
func IndexOf(c Cursor) int { return c.sub }

// plain is the id without its era.
func (c Cursor) plain() Cursor { return Cursor{seq: c.seq, sub: c.sub} }
