package wire_test

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

// Each property is a function, so that rapid and the fuzzer can both drive it.
type fataler interface {
	Fatalf(format string, args ...any)
}

// awkward draws strings made of the pieces that framing cares about.
func awkward() *rapid.Generator[string] {
	pieces := []string{
		"\n", "\n", "\n\n", "\r", "\r\n", " ", ":", "data", "data: ", "data: ", "event: ", "id: ", "error", "rejoin.end",
		"[DONE]", "\uFEFF", "北", "\xE5", "\x00", `"`, `\`, `{"a":1}`, `0:"x"`, `3:"x"`, "{", "}", `{"error":`, "retry: ", strings.Repeat("x", 90),
	}
	for _, s := range samples() {
		pieces = append(pieces, s.delta, s.end)
	}
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(pieces), 0, 30), func(s []string) string { return strings.Join(s, "") })
}

func readSizes() *rapid.Generator[[]byte] {
	return rapid.SliceOfN(rapid.ByteRange(0, 24), 1, 100)
}

// joined merges chunks, whose bounds are the network's.
func joined(r result) result {
	if r.dialect.Verbatim() {
		var all strings.Builder
		for _, e := range r.events {
			all.WriteString(e.data)
		}
		r.events = data(all.String())
	}
	return r
}

func checkSplits(t fataler, body string, sizes []byte) {
	const limit = 160
	for _, contentType := range []string{sse, ndjson, "", "application/json"} {
		want := read(newDecoder(contentType, limit), body)
		if got := read(newDecoder(contentType, limit), split(body, sizes)...); !reflect.DeepEqual(joined(got), joined(want)) {
			t.Fatalf("%s: split %+v\nwhole %+v", contentType, got, want)
		}
		for _, e := range want.events {
			if len(e.data) > limit || strings.HasPrefix(e.name, "rejoin.") && e.name != wire.CheckpointEvent && !want.dialect.Verbatim() {
				t.Fatalf("%s: let through %q", contentType, e)
			}
		}
	}
}

// checkChunks takes bytes through a decoder and both views.
func checkChunks(t fataler, body string, sizes []byte) {
	for _, d := range []wire.Dialect{wire.Text, wire.Binary} {
		var raw, view, decoded []byte
		for _, e := range read(newDecoder(d.ContentType(), 16), split(body, sizes)...).events {
			raw = d.AppendEvent(raw, []byte("1"), e.name, []byte(e.data))
			view = wire.AppendSSE(view, []byte("1"), e.name, []byte(e.data))
		}
		for _, e := range read(wire.NewFramer(wire.SSE, 1024), string(view)).events {
			var chunk struct {
				Text   string `json:"text"`
				Base64 []byte `json:"base64"`
			}
			if err := json.Unmarshal([]byte(e.data), &chunk); err != nil {
				t.Fatalf("%q: %v", e.data, err)
			}
			decoded = append(append(decoded, chunk.Text...), chunk.Base64...)
		}
		if string(raw) != body || string(decoded) != body {
			t.Fatalf("%s: raw view %q, event view %q, want %q", d, raw, decoded, body)
		}
	}
}

// checkRoundTrip allows one change only: SSE's own treatment of line breaks.
func checkRoundTrip(t fataler, events []event, sizes []byte) {
	oneLine, onlyLF := strings.NewReplacer("\r", " ", "\n", " "), strings.NewReplacer("\r\n", "\n", "\r", "\n")
	var body []byte
	var want []event
	for _, e := range events {
		if e.name == wire.ChunkEvent || e.name == wire.FieldsEvent || len(e.name) > 256 {
			e.name = ""
		}
		body = append(wire.SSE.AppendEvent(body, []byte(e.id), e.name, []byte(e.data)), wire.SSE.Heartbeat()...)
		want = append(want, event{oneLine.Replace(e.name), onlyLF.Replace(e.data), e.id})
	}
	got := read(wire.NewFramer(wire.SSE, len(body)), split(string(body), sizes)...)
	if !slices.Equal(got.events, want) || got.outcome != "" {
		t.Fatalf("got %+v, want %q", got, want)
	}
}

func TestAnySplitGivesTheSameEvents(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		checkSplits(t, awkward().Draw(t, "body"), readSizes().Draw(t, "sizes"))
	})
}

func TestChunksDecodeToTheExactBytes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		checkChunks(t, rapid.OneOf(awkward(), rapid.String()).Draw(t, "body"), readSizes().Draw(t, "sizes"))
	})
}

func TestEncodingThenParsingSSEIsTheIdentity(t *testing.T) {
	one := rapid.Custom(func(t *rapid.T) event {
		return event{awkward().Draw(t, "name"), awkward().Draw(t, "data"), rapid.StringMatching(`[0-9.]{0,8}`).Draw(t, "id")}
	})
	rapid.Check(t, func(t *rapid.T) {
		checkRoundTrip(t, rapid.SliceOfN(one, 0, 5).Draw(t, "events"), readSizes().Draw(t, "sizes"))
	})
}

func TestEncodingThenParsingNDJSONKeepsEachValue(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOf(rapid.SliceOfN(rapid.String(), 1, 3)).Draw(t, "values")
		var body []byte
		for _, value := range values {
			indented, err := json.MarshalIndent(value, "", "\t")
			if err != nil {
				t.Fatal(err)
			}
			body = append(wire.NDJSON.AppendEvent(body, []byte("1"), "", indented), wire.NDJSON.Heartbeat()...)
		}
		got := read(wire.NewFramer(wire.NDJSON, len(body)), split(string(body), readSizes().Draw(t, "sizes"))...)
		if len(got.events) != len(values) || got.outcome != "" {
			t.Fatalf("got %+v", got)
		}
		for i, e := range got.events {
			var value []string
			if err := json.Unmarshal([]byte(e.data), &value); err != nil || !slices.Equal(value, values[i]) {
				t.Fatalf("got %q (%v), want %q", e.data, err, values[i])
			}
		}
	})
}

func FuzzDecoder(f *testing.F) {
	for _, s := range samples() {
		failure, _ := s.dialect.AppendEnding([]byte(s.delta), wire.Ending{ID: []byte("1"), Message: "no"})
		f.Add(string(failure), []byte{1, 7})
		f.Add("\uFEFF"+strings.ReplaceAll(s.delta+s.end, "\n", "\r\n"), []byte{2, 30})
	}
	f.Fuzz(func(t *testing.T, body string, sizes []byte) {
		checkSplits(t, body, sizes)
		checkChunks(t, body, sizes)
	})
}

func FuzzAppendSSE(f *testing.F) {
	f.Add("a\nid: 9", "b\r\n\nevent: rejoin.end\r", []byte{3})
	f.Fuzz(func(t *testing.T, name, data string, sizes []byte) {
		checkRoundTrip(t, []event{{name, data, "1"}, {data: name}}, sizes)
	})
}

func FuzzJSONDepth(f *testing.F) {
	for _, seed := range []string{`1`, `[[],{"a":[{}]}]`, `["]\"[[", {"\\":[]}]`, `]]][`, `"\`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		got := wire.JSONDepth([]byte(s))
		if !json.Valid([]byte(s)) {
			return
		}
		decoder := json.NewDecoder(strings.NewReader(s))
		decoder.UseNumber()
		depth, want := 0, 0
		for token, err := decoder.Token(); err == nil; token, err = decoder.Token() {
			switch token {
			case json.Delim('['), json.Delim('{'):
				depth++
			case json.Delim(']'), json.Delim('}'):
				depth--
			}
			want = max(want, depth)
		}
		if got != want {
			t.Fatalf("got %d, encoding/json says %d", got, want)
		}
	})
}
