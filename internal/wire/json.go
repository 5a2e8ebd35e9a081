package wire

import (
	"bytes"
	"iter"
	"strconv"
	"unicode/utf8"
)

// This file looks into JSON without decoding or allocating. It accepts more
// than JSON does; on malformed input its answers are merely unspecified.

// JSONDepth returns how deeply the arrays and objects in b nest.
func JSONDepth(b []byte) int {
	depth, deepest := 0, 0
	for i := 0; i < len(b); i++ {
		switch b[i] {
		case '"':
			i += stringLen(b[i:]) - 1
		case '{', '[':
			depth++
			deepest = max(deepest, depth)
		case '}', ']':
			depth = max(depth-1, 0)
		}
	}
	return deepest
}

// members yields the keys of an object, still escaped, with their undecoded values.
func members(object []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		rest := skipSpace(object)
		for opener := byte('{'); startsWith(rest, opener); opener = ',' {
			if rest = skipSpace(rest[1:]); !startsWith(rest, '"') {
				return
			}
			name := rest[:stringLen(rest)]
			if rest = skipSpace(rest[len(name):]); !startsWith(rest, ':') {
				return
			}
			rest = skipSpace(rest[1:])
			n := valueLen(rest)
			if !yield(name[1:len(name)-1], bytes.TrimSpace(rest[:n])) {
				return
			}
			rest = rest[n:]
		}
	}
}

// elements yields the undecoded values of an array.
func elements(array []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		rest := skipSpace(array)
		for opener := byte('['); startsWith(rest, opener); opener = ',' {
			rest = skipSpace(rest[1:])
			n := valueLen(rest)
			if n == 0 || !yield(bytes.TrimSpace(rest[:n])) {
				return
			}
			rest = rest[n:]
		}
	}
}

func firstMember(object []byte) (key, value []byte) {
	for key, value := range members(object) {
		return key, value
	}
	return nil, nil
}

// firstElement returns the first value of an array, and any other value as it is.
func firstElement(value []byte) []byte {
	for first := range elements(value) {
		return first
	}
	return value
}

// field returns the undecoded value at a path of keys, or nil.
func field(value []byte, path ...string) []byte {
	for _, want := range path {
		object := value
		value = nil
		for key, found := range members(object) {
			if string(key) == want {
				value = found
				break
			}
		}
	}
	return value
}

// either returns the value of the first of the keys that an object has, and is not null.
func either(object []byte, keys ...string) []byte {
	for _, key := range keys {
		if value := field(object, key); value != nil && string(value) != "null" {
			return value
		}
	}
	return nil
}

// stringField returns a field's string, less its quotes but still escaped.
func stringField(object []byte, path ...string) []byte {
	value := field(object, path...)
	if len(value) < 2 || value[0] != '"' {
		return nil
	}
	return value[1 : len(value)-1]
}

// number returns a whole number, or 0 for any other value.
func number(value []byte) int {
	if len(value) == 0 || value[0] > '9' || value[0] == '"' {
		return 0
	}
	n, _ := strconv.ParseInt(string(value), 10, 32)
	return int(n)
}

// isSet reports whether a value says anything.
func isSet(value []byte) bool {
	switch string(value) {
	case "", "null", "false", "0", `""`, "{}", "[]":
		return false
	}
	return true
}

// valueLen returns the distance to the comma or bracket that ends a value.
func valueLen(b []byte) int {
	depth := 0
	for i := 0; i < len(b); i++ {
		switch b[i] {
		case '"':
			i += stringLen(b[i:]) - 1
		case '{', '[':
			depth++
		case '}', ']':
			if depth--; depth < 0 {
				return i
			}
		case ',':
			if depth == 0 {
				return i
			}
		}
	}
	return len(b)
}

// stringLen returns the length, quotes included, of the string that opens b.
func stringLen(b []byte) int {
	for i := 1; ; i++ {
		next := bytes.IndexByte(b[i:], '"')
		if next < 0 {
			return len(b)
		}
		i += next
		slashes := 0
		for b[i-1-slashes] == '\\' {
			slashes++
		}
		if slashes%2 == 0 {
			return i + 1
		}
	}
}

func skipSpace(b []byte) []byte {
	for len(b) > 0 && b[0] <= ' ' {
		b = b[1:]
	}
	return b
}

func startsWith(b []byte, c byte) bool {
	return len(b) > 0 && b[0] == c
}

// appendJSONString appends s quoted, with U+FFFD for bytes that are not UTF-8.
func appendJSONString(dst, s []byte) []byte {
	const hex = "0123456789abcdef"
	dst = append(dst, '"')
	for len(s) > 0 {
		r, size := utf8.DecodeRune(s)
		switch {
		case r == '"' || r == '\\':
			dst = append(dst, '\\', s[0])
		case r == '\n':
			dst = append(dst, `\n`...)
		// Python's splitlines also ends a line at the last three.
		case r < ' ' || r == '\u0085' || r == '\u2028' || r == '\u2029':
			dst = append(dst, '\\', 'u', hex[r>>12&15], hex[r>>8&15], hex[r>>4&15], hex[r&15])
		default:
			dst = utf8.AppendRune(dst, r)
		}
		s = s[size:]
	}
	return append(dst, '"')
}
