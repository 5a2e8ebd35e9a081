package embedded

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func TestSyncAlwaysReachesJetStream(t *testing.T) {
	for _, always := range []bool{false, true} {
		s := must(Start(Options{Dir: t.TempDir(), SyncAlways: always}))(t)
		if got := s.nats.Load().JetStreamConfig(); got.SyncAlways != always {
			t.Errorf("SyncAlways %v gave %+v", always, got)
		}
		s.Close()
	}
}

// The flusher relies on where and when the pinned server writes.
func TestFlusherFindsEveryAcknowledgedWrite(t *testing.T) {
	dir := t.TempDir()
	s := must(Start(Options{Dir: dir, Sync: time.Hour}))(t)
	defer s.Close()
	conn := must(nats.Connect(s.URL()))(t)
	defer conn.Close()
	js := must(jetstream.New(conn))(t)
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "S", MaxBytes: 1 << 30}))(t)
	f := newFlusher(dir)
	must(f.flush())(t)
	for i := range 20 { // enough to fill a block
		must(js.Publish(t.Context(), "S", make([]byte, 512<<10)))(t)
		if first, again := must(f.flush())(t), must(f.flush())(t); first == 0 || again != 0 {
			t.Fatalf("after write %d, %d blocks were flushed and then %d", i, first, again)
		}
	}
	blocks := f.flushed[filepath.Join(f.streams, "S", "msgs")]
	if len(blocks) < 2 {
		t.Fatalf("the writes stayed in %v", blocks)
	}

	// With most of its messages gone, the first block is compacted into a new file.
	stream, before := must(js.Stream(t.Context(), "S"))(t), blocks["1.blk"]
	for seq := uint64(2); seq <= 14; seq++ {
		must(seq, stream.DeleteMsg(t.Context(), seq))(t)
	}
	must(f.flush())(t)
	if after := f.flushed[filepath.Join(f.streams, "S", "msgs")]["1.blk"]; after.size == 0 || after.size >= before.size {
		t.Fatalf("the first block was flushed at %d bytes, and after its compaction at %d", before.size, after.size)
	}
}

func TestStreamLargerThanTheDiskSurvivesARestart(t *testing.T) {
	dir := t.TempDir()
	for want := range uint64(2) {
		s := must(Start(Options{Dir: dir}))(t)
		if url, ok := Running(dir); !ok || url != s.URL() {
			t.Errorf("Running = %q, %v; want %q", url, ok, s.URL())
		}
		conn := must(nats.Connect(s.URL()))(t)
		js := must(jetstream.New(conn))(t)
		must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "S", MaxBytes: 1 << 50}))(t)
		if ack := must(js.Publish(t.Context(), "S", nil))(t); ack.Sequence != want+1 {
			t.Errorf("the sequence is %d, want %d", ack.Sequence, want+1)
		}
		conn.Close()
		s.Close()
		if _, ok := Running(dir); ok {
			t.Error("a closed server counts as running")
		}
	}
}
