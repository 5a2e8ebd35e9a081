package wire_test

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

func TestFraming(t *testing.T) {
	tests := []struct {
		name, contentType, body string
		want                    []event
		outcome                 string
	}{
		{"a character of several bytes", sse, "data: \xE5\x8C\x97\n\n", data("北"), ""},
		{"CRLF", sse, "data: A\r\ndata: B\r\n\r\n", data("A\nB"), ""},
		{"CR", sse, "data: A\rdata: B\r\rdata: C\r\r", data("A\nB", "C"), ""},
		{"only a leading byte-order mark is skipped", sse, "\uFEFFdata: \uFEFFA\n\n", data("\uFEFFA"), ""},
		{"one space is dropped", sse, "data:A\n\ndata:  B\n\n", data("A", " B"), ""},
		{"empty data", sse, "data\n\ndata:\ndata:\n\n", data("", "\n"), ""},
		{"comments, retry and lone ids are not events", sse, ": hi\n\nretry: 5\n\nid: 3\n\nx: y\ndata: A\n\n: bye", data("A"), ""},
		{"a name and an id belong to one event", sse, "id: 7\nevent: x\ndata: A\n\ndata: B\n\n", []event{{"x", "A", "7"}, {data: "B"}}, ""},
		{"an id with a NUL is ignored", sse, "id: a\x00\ndata: A\n\n", data("A"), ""},
		{"a name with no data", sse, "event: end\n\n", []event{{name: "end"}}, ""},
		{"a keep-alive with no data", sse, "event: keepalive\n\ndata: A\n\n", data("A"), ""},
		{"pings sent as events", sse, "event: ping\n\n" + typed("ping", "") + "event: ping\ndata: 12 ms\n\n", []event{{name: "ping", data: "12 ms"}}, ""},
		{"our names cannot be forged", sse, "event: rejoin.end\ndata: A\n\nevent: rejoin.checkpoint\ndata: 1\n\n",
			[]event{{name: "backend.rejoin.end", data: "A"}, {name: wire.CheckpointEvent, data: "1"}}, ""},
		{"an empty body", sse, "", nil, ""},
		{"[DONE] needs no blank line", sse, "data: A\n\ndata: [DONE]", data("A", "[DONE]"), ""},
		{"half of [DONE]", sse, "data: A\n\ndata: [DON", data("A"), "truncated"},
		{"EOF inside data", sse, "data: A\n\ndata: {\"a\":", data("A"), "truncated"},
		{"EOF inside a field name", sse, "data: A\n\nda", data("A"), "truncated"},
		{"EOF after a name", sse, "data: A\n\nevent: x\n", data("A"), "truncated"},
		{"EOF where more data lines could follow", sse, "data: A\n", nil, "truncated"},
		{"data at the limit", sse, "data: 0123456789\ndata: 0123456789\ndata: 0123456789\n\n", data("0123456789\n0123456789\n0123456789"), ""},
		{"data lines that add up past the limit", sse, "data: A\n\n" + strings.Repeat("data:\n", 34), data("A"), "too large"},
		{"a comment that never ends", sse, ":" + strings.Repeat("x", 2000), nil, "too large"},
		{"a long name", sse, "event: " + strings.Repeat("x", 257) + "\n", nil, "too large"},
		{"a name that renaming makes long", sse, "event: rejoin." + strings.Repeat("x", 249) + "\n\n", nil, "too large"},
		{"a long id", sse, "id: " + strings.Repeat("x", 1025) + "\n", nil, "too large"},
		{"NDJSON with no last newline", ndjson, "{\"a\":1}\n{\"b\":2}", data(`{"a":1}`, `{"b":2}`), ""},
		{"NDJSON with blank lines", ndjson, "\uFEFF1\r\n\r\n  \n2\n ", data("1", "2"), ""},
		{"NDJSON cut off", ndjson, "1\n{\"b\":", data("1"), "truncated"},
		{"NDJSON past the limit", ndjson, strings.Repeat("1", 33) + "\n", nil, "too large"},
		{"JSON lines labelled SSE", sse, "\n{\"a\":1}\n{\"b\"", data(`{"a":1}`), "truncated"},
		{"a data stream labelled SSE", sse, "0:\"a\"\n\n0:\"b\"", data(`0:"a"`, `0:"b"`), ""},
		{"a data stream cut off", sse, "0:\"a\"\n0:\"b", data(`0:"a"`), "truncated"},
		{"a last event of whole JSON and one newline", sse, "data: A\n\ndata: {\"a\":1}\n", data("A", `{"a":1}`), ""},
		{"a last event of whole JSON and no newline", sse, "data: A\n\ndata: [1]", data("A", "[1]"), ""},
		{"a last number that could have gone on", sse, "data: A\n\ndata: 12", data("A"), "truncated"},
		{"SSE that opens with a field of its own", sse, "x-trace: 1\ndata: A\n\n", data("A"), ""},
		{"SSE that opens with a long field of its own", sse, "pad: " + strings.Repeat("x", 600) + "\n\ndata: A\n\n", data("A"), ""},
		{"SSE that opens with a word", sse, "Hello\n\ndata: A\n\n", data("A"), ""},
		{"SSE that opens with spaces", sse, strings.Repeat(" ", 600) + "\n data: no\n\ndata: A\n\n", data("A"), ""},
		{"SSE that opens with a line of JSON", sse, "{}\n\ndata: A\n\n", data("{}", "A"), ""},
		{"SSE with no label", "", ": hi\n\nid: 1\ndata: A\n\n", []event{{data: "A", id: "1"}}, ""},
		{"SSE labelled NDJSON", ndjson, "data: A\n\n", data("A"), ""},
		{"JSON among the fields", sse, "data: A\n\n{\"a\":1}\n\n{\ndata: B\n\n", data("A", "B"), ""},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			all := [][]string{split(tt.body, bytes.Repeat([]byte{1}, len(tt.body)))}
			for i := range len(tt.body) {
				all = append(all, []string{tt.body[:i], tt.body[i:]})
			}
			for _, reads := range all {
				if got := read(newDecoder(tt.contentType, 32), reads...); !slices.Equal(got.events, tt.want) || got.outcome != tt.outcome {
					t.Fatalf("reads %q:\n got %q, %q\nwant %q, %q", reads, got.events, got.outcome, tt.want, tt.outcome)
				}
			}
		})
	}
}

func TestLargeEventsArriveWholeUpToTheLimit(t *testing.T) {
	const limit = 3 << 20
	for size, outcome := range map[int]string{70 << 10: "", limit: "", limit + 1: "too large", 3 * limit: "too large"} {
		value := strings.Repeat("x", size)
		var reads []string
		for p := range slices.Chunk([]byte(frames(value, "next")), 4096) {
			reads = append(reads, string(p))
		}
		want := data(value, "next")
		if outcome != "" {
			want = nil
		}
		if got := read(newDecoder(sse, limit), reads...); got.outcome != outcome || !slices.Equal(got.events, want) {
			t.Errorf("%d bytes: got %d events and %q", size, len(got.events), got.outcome)
		}
	}
}

func TestWhatIsNotSSEKeepsItsBytesWhateverItsLabel(t *testing.T) {
	for _, tt := range []struct{ contentType, body string }{
		{sse, "Hello,\r\n\r\nworld"},
		{sse, "Note: " + strings.Repeat("word ", 100) + "\ndata: not an event\n\n"},
		{sse, "{\n  \"a\": 1\n}\n"},
		{"", "id: 1\nname: a list\n"},
		{"", "date: today"},
		{"text/plain", "data: {\"a\":1}\n\n"},
	} {
		for _, reads := range [][]string{{tt.body}, split(tt.body, bytes.Repeat([]byte{1}, len(tt.body)))} {
			got, raw := read(newDecoder(tt.contentType, 1024), reads...), []byte{}
			for _, e := range got.events {
				raw = got.dialect.AppendEvent(raw, []byte("1"), e.name, []byte(e.data))
			}
			if string(raw) != tt.body || got.outcome != "" {
				t.Errorf("%q: got %q, %+v", tt.body, raw, got)
			}
		}
	}
}

func TestProseLabelledSSEIsNotHeldToItsEnd(t *testing.T) {
	var passed int
	err := newDecoder(sse, 1024).Feed([]byte(strings.Repeat("word ", 100)), func(e wire.Event) error { passed += len(e.Data); return nil })
	if err != nil || passed != 500 {
		t.Errorf("%d bytes were passed on: %v", passed, err)
	}
}

func TestTextIsCutBetweenCharacters(t *testing.T) {
	got := read(newDecoder("text/plain", 4), "a\xE5\x8C", "\x97北京", "\xE5")
	var want []event
	for _, s := range []string{"a", "北", "北", "京", "\xE5"} {
		want = append(want, event{name: wire.ChunkEvent, data: s})
	}
	if !reflect.DeepEqual(got, result{events: want, dialect: wire.Text}) {
		t.Errorf("got %+v", got)
	}
}

func TestFramerNeitherRenamesNorJudges(t *testing.T) {
	got := read(wire.NewFramer(wire.SSE, 32), "event: rejoin.end\ndata: A\n\nevent: error\ndata: B\n\nevent: ping\n\n")
	if want := []event{{name: "rejoin.end", data: "A"}, {name: "error", data: "B"}, {name: "ping"}}; !slices.Equal(got.events, want) || got.outcome != "" {
		t.Errorf("got %+v", got)
	}
}

func TestFramerRefusesABodyThatIsNotSSE(t *testing.T) {
	for _, body := range []string{"{\"a\":1}\n", "hello"} {
		if got := read(wire.NewFramer(wire.SSE, 32), body); len(got.events) > 0 || !strings.Contains(got.outcome, "not server-sent events") {
			t.Errorf("%q: got %+v", body, got)
		}
	}
}

func TestAnErrorFromEmitEndsTheStream(t *testing.T) {
	full, calls := errors.New("full"), 0
	emit := func(wire.Event) error { calls++; return full }
	d := newDecoder(sse, 32)
	for _, err := range []error{d.Feed([]byte(frames("A", "B")), emit), d.Feed([]byte(frames("C")), emit), d.Close(emit)} {
		if !errors.Is(err, full) || calls != 1 {
			t.Errorf("got %v after %d calls", err, calls)
		}
	}
}
