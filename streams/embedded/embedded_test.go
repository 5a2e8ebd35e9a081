package embedded

import (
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
		if got := s.nats.JetStreamConfig(); got.SyncAlways != always {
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
	for _, newest := range f.flushed {
		if newest.index < 2 {
			t.Errorf("the writes stayed in block %d", newest.index)
		}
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
