package wire

import (
	"bytes"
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

// field returns the undecoded value of a top-level key of an object, or nil.
func field(object []byte, key string) []byte {
	rest := skipSpace(object)
	for opener := byte('{'); startsWith(rest, opener); opener = ',' {
		rest = skipSpace(rest[1:])
		if !startsWith(rest, '"') {
			return nil
		}
		name := rest[:stringLen(rest)]
		if rest = skipSpace(rest[len(name):]); !startsWith(rest, ':') {
			return nil
		}
		rest = skipSpace(rest[1:])
		n := valueLen(rest)
		if string(name[1:len(name)-1]) == key {
			return bytes.TrimSpace(rest[:n])
		}
		rest = rest[n:]
	}
	return nil
}

// stringField returns a field's string, less its quotes but still escaped.
func stringField(object []byte, key string) []byte {
	value := field(object, key)
	if len(value) < 2 || value[0] != '"' {
		return nil
	}
	return value[1 : len(value)-1]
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
	for i := 1; i < len(b); i++ {
		switch b[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return len(b)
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
