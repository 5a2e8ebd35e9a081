package main

import (
	"bytes"
	"compress/flate"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/iotest"
	"time"
)

func TestCheckerNamesEachFault(t *testing.T) {
	s := newScript()
	event := func(seq int64) []byte { return s.appendEvent(nil, 7, seq, time.Second) }
	for name, c := range map[string]struct {
		got  [][]byte
		want error
	}{
		"whole":          {[][]byte{event(0), event(1), event(2)}, nil},
		"first lost":     {[][]byte{event(1), event(2)}, errSkipped},
		"middle lost":    {[][]byte{event(0), event(2)}, errSkipped},
		"last lost":      {[][]byte{event(0), event(1)}, errMissing},
		"all lost":       {nil, errMissing},
		"swapped":        {[][]byte{event(0), event(2), event(1)}, errSkipped},
		"repeated":       {[][]byte{event(0), event(1), event(1), event(2)}, errRepeated},
		"replayed":       {[][]byte{event(0), event(1), event(2), event(0)}, errRepeated},
		"never sent":     {[][]byte{event(0), event(1), event(2), event(3)}, errInvented},
		"another run's":  {[][]byte{event(0), s.appendEvent(nil, 8, 1, 0)}, errForeign},
		"cut short":      {[][]byte{event(0)[:100]}, errDamaged},
		"joined to next": {[][]byte{append(event(0), event(1)...)}, errDamaged},
	} {
		t.Run(name, func(t *testing.T) {
			check := checker{script: s, run: 7}
			var err error
			for _, data := range c.got {
				if _, err = check.accept(data); err != nil {
					break
				}
			}
			if err == nil {
				err = check.complete(3)
			}
			if !errors.Is(err, c.want) {
				t.Fatalf("got %v, want %v", err, c.want)
			}
		})
	}
}

func TestCheckerSeesDamageAtEveryByte(t *testing.T) {
	s := newScript()
	for at := range eventSize {
		data := s.appendEvent(nil, 7, 0, time.Second)
		data[at] = '~'
		check := checker{script: s, run: 7}
		if _, err := check.accept(data); !errors.Is(err, errDamaged) {
			t.Errorf("byte %d: got %v", at, err)
		}
	}
}

func TestWritingAndCheckingDoNotAllocate(t *testing.T) {
	s := newScript()
	check := checker{script: s}
	w := writer{script: s, flush: func(b []byte) error {
		if stamp, err := check.accept(b); err != nil || stamp != time.Minute {
			t.Fatalf("stamp %v, error %v", stamp, err)
		}
		return nil
	}}
	if n := testing.AllocsPerRun(1000, func() { _ = w.write(1, time.Minute) }); n != 0 {
		t.Fatalf("%v allocations an event", n)
	}
}

func TestEventsAreJSONThatCompressesOnlySomewhat(t *testing.T) {
	s := newScript()
	var packed bytes.Buffer
	packer, _ := flate.NewWriter(&packed, flate.DefaultCompression)
	for seq := range int64(tailCount) {
		data := s.appendEvent(nil, 1, seq, 0)
		if len(data) != eventSize || !json.Valid(data) {
			t.Fatalf("%d bytes: %s", len(data), data)
		}
		_, _ = packer.Write(data)
	}
	_ = packer.Close()
	if each := packed.Len() / tailCount; each < eventSize/6 {
		t.Fatalf("an event compresses to %d bytes", each)
	}
}

func TestReaderResumesCleanlyFromACutAtAnyByte(t *testing.T) {
	s := newScript()
	frames := []string{
		fmt.Sprintf(": hi\n\nid: 1\ndata: %s\n\n", s.appendEvent(nil, 0, 0, 0)),
		fmt.Sprintf("event: rejoin.live\ndata: {}\n\n: ping\ndata: %s\nid: 2\n\n", s.appendEvent(nil, 0, 1, 0)),
		"id: 3\nevent: rejoin.end\ndata: {}\n\n",
	}
	whole := strings.Join(frames, "")
	for cut := range whole {
		r := newReader(s, 0)
		first := r.consume(iotest.OneByteReader(strings.NewReader(whole[:cut])))
		second := r.consume(strings.NewReader(strings.Join(frames[digits(r.cursor):], "")))
		if err := errors.Join(first, second, r.complete(2)); err != nil || !r.ended {
			t.Fatalf("cut at %d: ended %v, error %v", cut, r.ended, err)
		}
	}
}

func TestReaderStopsAtAGap(t *testing.T) {
	s := newScript()
	body := fmt.Sprintf("data: %s\n\n", s.appendEvent(nil, 0, 1, 0))
	if err := newReader(s, 0).consume(strings.NewReader(body)); !errors.Is(err, errSkipped) {
		t.Fatalf("got %v", err)
	}
}

func TestHistogramQuantiles(t *testing.T) {
	var h histogram
	for us := range 100_000 {
		h.add(time.Duration(us) * time.Microsecond)
	}
	for _, q := range []float64{0.001, 0.5, 0.99} {
		want := q * 100
		if got := millis(h.quantile(q)); got > want || got < want*63/64 {
			t.Errorf("quantile %v: got %v ms, want %v", q, got, want)
		}
	}
}
