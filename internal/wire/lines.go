package wire

import (
	"bytes"
	"fmt"
)

// keptBuffer is the most that a buffer holds on to between events, so that one
// huge event does not cost its size for the rest of a run.
const keptBuffer = 64 << 10

// lineSplitter cuts bytes into lines ended by CR, LF or CRLF, and drops a
// leading byte-order mark.
type lineSplitter struct {
	limit   int
	partial []byte
	afterCR bool // an LF that comes next belongs to the previous line
	started bool
}

// feed calls handle for each line that p completes. The line is valid only
// during the call.
func (s *lineSplitter) feed(p []byte, handle func([]byte) error) error {
	hasCR := bytes.IndexByte(p, '\r') >= 0
	for len(p) > 0 {
		if s.afterCR {
			s.afterCR = false
			if p[0] == '\n' {
				p = p[1:]
				continue
			}
		}
		end := lineEnd(p, hasCR)
		if len(s.partial)+end > s.limit {
			return fmt.Errorf("%w: a line is longer than the event size limit", ErrTooLarge)
		}
		if end == len(p) {
			s.partial = append(s.partial, p...)
			return nil
		}
		line := p[:end]
		s.afterCR = p[end] == '\r'
		p = p[end+1:]
		if err := handle(s.complete(line)); err != nil {
			return err
		}
	}
	return nil
}

// complete joins tail to what is held of its line.
func (s *lineSplitter) complete(tail []byte) []byte {
	line := tail
	if len(s.partial) > 0 {
		s.partial = append(s.partial, tail...)
		line, s.partial = s.partial, recycle(s.partial)
	}
	if !s.started {
		s.started = true
		line = bytes.TrimPrefix(line, []byte("\xef\xbb\xbf"))
	}
	return line
}

// lineEnd returns the index of the first CR or LF, or len(p).
func lineEnd(p []byte, hasCR bool) int {
	var i int
	if hasCR {
		i = bytes.IndexAny(p, "\r\n")
	} else {
		i = bytes.IndexByte(p, '\n')
	}
	if i < 0 {
		return len(p)
	}
	return i
}

func recycle(b []byte) []byte {
	if cap(b) > keptBuffer {
		return nil
	}
	return b[:0]
}
