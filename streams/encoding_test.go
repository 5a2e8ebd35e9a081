package streams

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strconv"
	"testing"
)

func randomBytes(random *rand.Rand, most int) []byte {
	const alphabet = "ab \n\r.%=*>\x00\xff1"
	b := make([]byte, random.IntN(most+1))
	for i := range b {
		b[i] = alphabet[random.IntN(len(alphabet))]
	}
	return b
}

func TestPackedEventsReadBackExactly(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 500 {
		rec := &Record{seq: 7, state: state{count: uint64(random.IntN(8))}}
		var want []Event
		for range rec.state.count {
			event := Event{Name: string(bytes.ReplaceAll(randomBytes(random, 4), []byte("\n"), nil)), Data: randomBytes(random, 20)}
			want, rec.payload = append(want, event), pack(rec.payload, event)
		}
		for id, got := range rec.Events() {
			if got.Name != want[0].Name || !bytes.Equal(got.Data, want[0].Data) {
				t.Fatalf("event %s is %q; want %q", id, got, want[0])
			}
			want = want[1:]
		}
		if len(want) > 0 {
			t.Fatalf("%q did not come back", want)
		}
	}
}

func TestAHeaderReadsBackExactly(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	n := func() uint64 { return random.Uint64N(3) * random.Uint64N(400) }
	for range 500 {
		want := state{
			kind: kindCheckpoint, n: n(), attempt: n(), started: n(), events: n(), size: n(), last: Cursor{1 + n(), int(n())},
			start: n(), head: n(), checkpoint: n(), rewind: n(), segment: n(), count: n(), parts: n(),
			token: "t" + string(randomBytes(random, 12)), since: n(), by: writerID(),
		}
		var got state
		if err := got.parse(want.String() + " later=key"); err != nil || got != want {
			t.Fatalf("%q gave %+v, %v", want.String(), got, err)
		}
	}
}

func TestDifferentTextsMakeDifferentPlainTokens(t *testing.T) {
	random, texts := rand.New(rand.NewPCG(7, 8)), map[string]string{}
	for range 5000 {
		text := string(randomBytes(random, 4))
		got := token(text)
		if other, ok := texts[got]; ok && other != text || got == "" || bytes.ContainsAny([]byte(got), ".*> \r\n\x00") {
			t.Fatalf("%q gives token %q", text, got)
		}
		texts[got] = text
	}
}

func TestCursorsParseStrictly(t *testing.T) {
	for text, want := range map[string]string{"": "0", "0": "0", "seq:0": "0", "1041": "1041", "seq:1041.002": "1041.002"} {
		if got, err := ParseCursor(text); err != nil || got.String() != want {
			t.Errorf("%q gave %s, %v", text, got, err)
		}
	}
	for _, text := range []string{"x", "-1", "+1", "1.", ".001", "1.2", "1.0001", "1.000", "0.001", "1.+01", "seq:", " 1", "1e3", strconv.FormatUint(1<<63, 10)} {
		if got, err := ParseCursor(text); !errors.Is(err, ErrBadCursor) {
			t.Errorf("%q gave %s, %v", text, got, err)
		}
	}
}

func FuzzStoredBytesNeverPanic(f *testing.F) {
	f.Add("events n=2 start=1 count=2 by=A", []byte("1\na\n2 name\nbc\n"))
	f.Add("rewind n=3 last=2.001 by=A", []byte(`{"to":"2"}`))
	f.Fuzz(func(t *testing.T, header string, payload []byte) {
		rec, err := parseRecord(9, (&Record{}).time, header, payload)
		if err != nil {
			return
		}
		size := 0
		for _, event := range rec.Events() {
			size += len(event.Data)
		}
		if size > len(payload) {
			t.Fatalf("%d bytes of events in %d of payload", size, len(payload))
		}
		_ = new(page).addBlocks(&Run{last: rec}, payload, 100)
	})
}
