package wire

import (
	"bytes"
	"encoding/json"
	"regexp"
)

const (
	// maxOpening bounds the bytes that are held back while a body's framing is in doubt.
	maxOpening = 64 << 10
	// maxProse is how much text may open a body labelled SSE before it is taken for plain text,
	// which many backends stream under that label. It is a second or so of a model's output.
	maxProse = 256
)

// fieldName matches what looks more like a field that SSE does not define than like prose or a data stream's code.
var fieldName = regexp.MustCompile(`^[a-z][a-z0-9_-]+:$`)

// sniffer finds a body's framing from its first bytes, where the label cannot be trusted.
// Its answer does not depend on how the network split them.
type sniffer struct {
	label framing // SSE, or text for a label that says little
	// expected is the framing that the request asked for, if it is certain.
	expected framing

	held  []byte
	line  int  // where the line being read begins
	skip  bool // the rest of that line decides nothing
	prose int  // bytes so far that are neither SSE nor white space
}

// feed holds p, and returns the framing once it is known.
func (s *sniffer) feed(p []byte) framing {
	from := len(s.held)
	s.held = append(s.held, p...)
	for i := from; i < len(s.held); i++ {
		if found := s.at(i); found != framingUnknown {
			return found
		}
	}
	return framingUnknown
}

// at decides what it can from the bytes up to and including i.
func (s *sniffer) at(i int) framing {
	const bom = "\xef\xbb\xbf"
	if i < len(bom) && string(s.held[:i+1]) == bom[:i+1] {
		if i == len(bom)-1 {
			s.line = len(bom)
		}
		return framingUnknown
	}
	line, c := s.held[s.line:i+1], s.held[i]
	switch {
	case i >= maxOpening:
		return s.atEnd(line)
	case c == '\n' || c == '\r':
		skipped := s.skip
		if s.line, s.skip = i+1, false; !skipped {
			return s.atLineEnd(line[:len(line)-1])
		}
	case s.skip || c <= ' ':
	case string(line) == "data:" || string(line) == "event:":
		return framingSSE
	case string(line) == ":" || string(line) == "id:" || string(line) == "retry:":
		s.skip, s.prose = true, max(s.prose-len(line)+1, 0)
	case c == ':' && s.label == framingSSE && len(line) < maxName && fieldName.Match(line) && !bytes.HasPrefix(line, []byte("aui-")):
		s.skip = true
	case s.label == framingText:
		return s.unlabelled(line)
	case s.prose == len(line)-1 && s.expected != framingSSE && len(line) < maxName && isDataStreamLine(line):
		return framingDataStream
	default:
		if s.prose++; s.prose > maxProse && s.expected != framingSSE && !s.opensJSON() {
			return framingText
		}
	}
	return framingUnknown
}

// unlabelled waits only for a line that may yet turn out to be SSE.
func (s *sniffer) unlabelled(line []byte) framing {
	for _, name := range [...]string{"data", "event", "id", "retry"} {
		if bytes.HasPrefix([]byte(name), line) {
			return framingUnknown
		}
	}
	return framingText
}

func (s *sniffer) atLineEnd(line []byte) framing {
	switch {
	case isBlank(line):
	case s.label == framingText:
		return framingText
	case string(line) == "data":
		return framingSSE
	case s.expected != framingSSE && s.opensJSON() && json.Valid(line) && bytes.HasPrefix(s.opening(), bytes.TrimSpace(line)):
		return framingJSONLines
	}
	return framingUnknown
}

// end decides at the end of the body.
func (s *sniffer) end() framing { return s.atEnd(s.held[s.line:]) }

func (s *sniffer) atEnd(line []byte) framing {
	switch {
	case s.prose == 0 && (s.label == framingSSE || s.expected == framingSSE && !isBlank(s.held)):
		return framingSSE
	case s.label == framingSSE && s.expected != framingSSE && s.opensJSON() && bytes.Equal(s.opening(), skipSpace(line)):
		return framingJSONLines
	case s.label == framingSSE && s.expected == framingSSE && (s.opensJSON() && isSet(field(firstElement(s.opening()), "error")) || bytes.HasPrefix(s.opening(), []byte("error: {"))):
		return framingSSE // the framer makes an event of it
	}
	return framingText
}

func (s *sniffer) opening() []byte {
	return skipSpace(bytes.TrimPrefix(s.held, []byte("\xef\xbb\xbf")))
}

func (s *sniffer) opensJSON() bool {
	return startsWith(s.opening(), '{') || startsWith(s.opening(), '[')
}
