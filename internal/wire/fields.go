package wire

import (
	"bytes"
	"encoding/json"
	"errors"
)

// SetField returns a JSON object with one top-level field set to value, or
// removed if value is nil. The other fields keep their order and their bytes.
func SetField(object []byte, key string, value json.RawMessage) ([]byte, error) {
	dec := json.NewDecoder(bytes.NewReader(object))
	if open, err := dec.Token(); err != nil || open != json.Delim('{') {
		return nil, errors.New("not a JSON object")
	}
	out := append(make([]byte, 0, len(object)+len(key)+len(value)+4), '{')
	add := func(field []byte) {
		if len(out) > 1 {
			out = append(out, ',')
		}
		out = append(out, field...)
	}
	for from := dec.InputOffset(); dec.More(); from = dec.InputOffset() {
		name, err := dec.Token()
		if err == nil {
			err = dec.Decode(new(json.RawMessage))
		}
		if err != nil {
			return nil, err
		}
		if name != key {
			add(bytes.TrimLeft(object[from:dec.InputOffset()], ", \t\r\n"))
		}
	}
	if _, err := dec.Token(); err != nil {
		return nil, err
	}
	if value != nil {
		name, err := json.Marshal(key)
		if err != nil {
			return nil, err
		}
		add(append(append(name, ':'), value...))
	}
	return append(out, '}'), nil
}

// MayHaveField is false only if encoding/json would find no such field in an object, or a null one.
func MayHaveField(object []byte, name string) bool {
	for key, value := range members(object) {
		if (bytes.EqualFold(key, []byte(name)) || bytes.IndexByte(key, '\\') >= 0) && string(value) != "null" {
			return true
		}
	}
	return false
}
