package wire_test

import (
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

func discard(wire.Event) error { return nil }

func TestOrdinaryEventsCostNoAllocation(t *testing.T) {
	for _, s := range append(samples(), sample{dialect: wire.Text, delta: "Hi 北\n"}) {
		d := newDecoder(s.dialect.ContentType(), 1024)
		if s.dialect == wire.DataStream {
			d = newDecoder(sse, 1024)
		}
		in, id, out := []byte(s.delta), []byte("1041.001"), make([]byte, 0, 1024)
		emit := func(e wire.Event) error {
			out = wire.AppendSSE(d.Dialect().AppendEvent(out[:0], id, e.Name, e.Data), id, e.Name, e.Data)
			return nil
		}
		allocations := testing.AllocsPerRun(100, func() {
			if d.Feed(in[:2], emit) != nil || d.Feed(in[2:], emit) != nil {
				t.Fatalf("%s: Feed failed", s.dialect)
			}
		})
		if allocations > 0 || len(out) == 0 {
			t.Errorf("%s: %v allocations an event, output %q", s.dialect, allocations, out)
		}
	}
}

func BenchmarkDecoder(b *testing.B) {
	const batch = 32
	for _, s := range samples() {
		b.Run(string(s.dialect), func(b *testing.B) {
			d, in := newDecoder(sse, 1024), []byte(strings.Repeat(s.delta, batch))
			b.SetBytes(int64(len(in)))
			b.ReportAllocs()
			for b.Loop() {
				if err := d.Feed(in, discard); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*batch), "ns/event")
		})
	}
}

func BenchmarkAppendSSE(b *testing.B) {
	id, payload := []byte("1041.001"), []byte(strings.Repeat("word ", 30))
	for _, name := range []string{"delta", wire.ChunkEvent} {
		b.Run(name, func(b *testing.B) {
			var out []byte
			b.SetBytes(int64(len(payload)))
			b.ReportAllocs()
			for b.Loop() {
				out = wire.AppendSSE(out[:0], id, name, payload)
			}
		})
	}
}
