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

func TestSyncSettingsReachJetStream(t *testing.T) {
	for _, c := range []struct {
		opts Options
		want time.Duration
	}{
		{Options{}, time.Second},
		{Options{Sync: 3 * time.Second}, 3 * time.Second},
		{Options{SyncAlways: true}, time.Second},
	} {
		c.opts.Dir = t.TempDir()
		s := must(Start(c.opts))(t)
		if got := s.nats.JetStreamConfig(); got.SyncInterval != c.want || got.SyncAlways != c.opts.SyncAlways {
			t.Errorf("%+v gave %+v", c.opts, got)
		}
		s.Close()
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
