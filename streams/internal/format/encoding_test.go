package format

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"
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
		rec := NewStored(7, time.Time{}, State{Count: uint64(random.IntN(8))}, nil)
		var want []Event
		for range rec.State.Count {
			event := Event{Name: string(bytes.ReplaceAll(randomBytes(random, 4), []byte("\n"), nil)), Data: randomBytes(random, 20)}
			want, rec.Payload = append(want, event), Pack(rec.Payload, event)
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
		want := State{
			Kind: KindCheckpoint, N: n(), Attempt: n(), Started: n(), Events: n(), Size: n(), Last: Cursor{1 + n(), int(n()), n()}, Term: n(), Was: n(), Era: n(),
			Start: n(), Head: n(), Checkpoint: n(), Rewind: n(), Segment: n(), Count: n(), Parts: n(),
			BackendID: "t" + string(randomBytes(random, 12)), Since: n(), By: WriterID(),
		}
		var got State
		if err := got.Parse(want.String() + " later=key"); err != nil || got != want {
			t.Fatalf("%q gave %+v, %v", want.String(), got, err)
		}
	}
}

func TestDifferentTextsMakeDifferentPlainTokens(t *testing.T) {
	random, texts := rand.New(rand.NewPCG(7, 8)), map[string]string{}
	for range 5000 {
		text := string(randomBytes(random, 4))
		got := Token(text)
		if other, ok := texts[got]; ok && other != text || got == "" || bytes.ContainsAny([]byte(got), ".*> \r\n\x00") {
			t.Fatalf("%q gives token %q", text, got)
		}
		texts[got] = text
	}
}

func TestCursorsParseStrictly(t *testing.T) {
	for text, want := range map[string]string{"": "0", "0": "0", "seq:0": "0", "1041": "1041", "seq:1041.002": "1041.002", "7.000482913": "7.000482913", "7.012100000": "7.012100000"} {
		if got, err := ParseCursor(text); err != nil || got.String() != want {
			t.Errorf("%q gave %s, %v", text, got, err)
		}
	}
	for _, text := range []string{"x", "-1", "+1", "1.", ".001", "1.2", "1.0001", "1.000", "0.001", "1.+01", "seq:", " 1", "1e3", "1.001000000", "1.000099999", "1.0004829130", strconv.FormatUint(1<<63, 10)} {
		if got, err := ParseCursor(text); !errors.Is(err, ErrBadCursor) {
			t.Errorf("%q gave %s, %v", text, got, err)
		}
	}
}

func FuzzStoredBytesNeverPanic(f *testing.F) {
	f.Add("events n=2 start=1 count=2 by=A", []byte("1\na\n2 name\nbc\n"))
	f.Add("rewind n=3 last=2.001 by=A", []byte(`{"to":"2"}`))
	f.Fuzz(func(t *testing.T, header string, payload []byte) {
		rec, err := ParseRecord(9, time.Time{}, header, payload)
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
		for rec, err := range UnpackSegment(payload, 0) {
			if (rec == nil) == (err == nil) {
				t.Fatalf("a segment gave %v and %v", rec, err)
			}
		}
	})
}

func TestARecordFollowsOnlyItsOwnPredecessor(t *testing.T) {
	step := func(st State, term uint64) State {
		st = st.Next(KindEvents)
		st.EnterTerm(term, false)
		return st
	}
	legacy := State{N: 1}
	first := step(legacy, 111111)
	lost, kept := step(first, 111111), step(first, 222222)
	after := step(kept, 222222)
	if !first.Follows(1, 0) || !kept.Follows(2, first.Term) || !after.Follows(3, kept.Term) || after.Follows(lost.N, lost.Term) {
		t.Errorf("the chain is wrong among %+v, %+v and %+v", first, kept, after)
	}
	if first.Era != 0 || lost.Era != 0 || kept.Era != 222222 || after.Era != 222222 {
		t.Errorf("the eras are %d, %d, %d and %d", first.Era, lost.Era, kept.Era, after.Era)
	}
}

func TestAHeadersKeysMayComeInAnyOrder(t *testing.T) {
	want := State{Kind: KindEvents, N: 7, Start: 1<<64 - 1, Events: 42, Count: 3, By: "W"}
	for _, text := range []string{
		"events n=7 start=18446744073709551615 events=42 count=3 by=W",
		"events count=3 by=W events=42 later=1 n=007 start=18446744073709551615",
	} {
		var got State
		if err := got.Parse(text); err != nil || got != want {
			t.Errorf("%q gave %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"events n= by=W", "events n=7x by=W", "events n=-7 by=W", "events n=18446744073709551616 by=W"} {
		if new(State).Parse(text) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
