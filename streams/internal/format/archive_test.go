package format_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

func TestAnyRecordsComeBackFromASheet(t *testing.T) {
	codec := format.NewCodec()
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		var sheet format.Sheet
		var want []*format.Stored
		st, seq := format.State{N: 1, Start: 1, By: "A"}, uint64(1)
		for range 1 + random.IntN(40) {
			var payload []byte
			if st = st.Next(format.KindEvents); random.IntN(8) == 0 {
				st.Kind, payload = format.KindPart, []byte("1\na\n")
			}
			for i := random.IntN(3); i >= 0 && st.Kind == format.KindEvents; i-- {
				event := format.Event{Name: []string{"", "name"}[random.IntN(2)], Data: bytes.Repeat([]byte("\n1 "), random.IntN(4))}
				payload, st.Count, st.Events, st.Size, st.Since = format.Pack(payload, event), st.Count+1, st.Events+1, st.Size+format.EventSize(event), st.Since+1
			}
			switch random.IntN(12) {
			case 0:
				st.BackendID, st.Since = fmt.Sprint("id ", seq), 0
			case 1:
				st.EnterTerm(100000+seq, false)
			case 2:
				payload = append(payload, "more than its events"...)
			}
			seq += 1 + random.Uint64N(1000)
			rec, err := format.ParseRecord(seq, time.Unix(int64(seq), 1), st.String(), payload)
			if err != nil {
				t.Fatal(err)
			}
			sheet.Add(rec)
			want, st = append(want, rec), rec.State
		}
		compressed := codec.AppendSheet(nil, &sheet)
		got, err := codec.Records(compressed)
		if err != nil || len(got) != len(want) {
			t.Fatalf("seed %d: %d of %d records, %v", seed, len(got), len(want), err)
		}
		for i, rec := range got {
			if rec.Seq != want[i].Seq || rec.State != want[i].State || !bytes.Equal(rec.Payload, want[i].Payload) || rec.Time.UnixMilli() != want[i].Time.UnixMilli() || !rec.HasEvents() && !rec.Time.Equal(want[i].Time) {
				t.Fatalf("seed %d: got %+v, want %+v", seed, rec, want[i])
			}
		}
		if _, err := codec.Records(compressed[:1+random.IntN(len(compressed)-1)]); err == nil {
			t.Fatalf("seed %d: a sheet that is cut short was read", seed)
		}
	}
}
