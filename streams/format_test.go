package streams_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams"
)

// Each file in testdata holds every message that one stored format wrote for
// the story in writeSample. A file is made once, by the first test run with a
// new FormatVersion, and is never changed: every later release must open it.

type storedMessage struct {
	Stream  string `json:"stream"`
	Seq     uint64 `json:"seq"`
	Subject string `json:"subject"`
	Header  string `json:"header,omitempty"`
	Data    []byte `json:"data"`
}

var sampleRequest = strings.Repeat("request ", 400)

func TestEveryStoredFormatOpensWhole(t *testing.T) {
	sample := func(t *testing.T) *world {
		w := newWorld(t, natstest.Single(t))
		w.scope = streams.Scope{Tenant: "sample", User: "u1"}
		return w
	}
	current := fmt.Sprintf("testdata/format-%d.jsonl", streams.FormatVersion)
	if _, err := os.Stat(current); errors.Is(err, os.ErrNotExist) {
		t.Run("write", func(t *testing.T) { writeSample(sample(t), current) })
		t.Errorf("%s was missing and has been written; commit it", current)
	}
	files, _ := filepath.Glob("testdata/format-*.jsonl")
	for _, file := range files {
		for _, compacted := range []bool{false, true} {
			t.Run(fmt.Sprint(filepath.Base(file), "_compacted_", compacted), func(t *testing.T) {
				t.Parallel()
				w := sample(t)
				if loadSample(w, file); compacted {
					w.compactUntil(1)
				}
				if checkSample(w); !strings.HasSuffix(file, "-1.jsonl") {
					w.scope.Tenant = "archived"
					w.same(w.replay("r").items, append(numbers(1, 20), completed)...)
				}
			})
		}
	}
}

func writeSample(w *world, file string) {
	w.scope.Tenant = "archived"
	archived := w.begin(w.store, "r")
	w.writeEach(archived, numbers(1, 20)...)
	w.complete(archived)
	w.compactUntil(0)
	w.scope.Tenant = "sample"

	w.start(streams.Start{ID: "pushed/北", Thread: "t.1", Metadata: []byte(`{"k":1}`), Identity: [][]byte{[]byte("same")}})
	pushed := w.push(w.store, "pushed/北", streams.AnyIndex)
	w.writeEach(pushed, numbers(1, 20)...)
	w.write(pushed, numbers(21, 25)...)
	w.complete(pushed)

	w.start(streams.Start{ID: "failed", Thread: "t.1", Task: w.task(), Request: []byte(sampleRequest)})
	first := w.claim(w.store)
	w.ok(first.AppendHead(streams.Head{Status: 200, Dialect: "sse"}))
	w.write(first, "A")
	w.ok(first.HandOver([]byte("after A")))
	first.Close()
	second := w.claim(w.store)
	w.recover(second, "after A")
	w.write(second, "B")
	second.Close()
	third := w.claim(w.store)
	w.recover(third, "after A")
	w.write(third, "C")
	_, err := third.End(streams.End{Status: streams.Failed, Reason: streams.TaskError, Error: "it broke"})
	w.ok(err)

	w.start(streams.Start{ID: "queued", Backend: "sample", Request: []byte("short")})
	w.eventually("only the queued run has a job", func() bool { return w.stored("REJOIN_JOBS") == 1 })

	var lines []byte
	js := w.jetStream()
	for info := range js.ListStreams(w.ctx).Info() {
		stream, err := js.Stream(w.ctx, info.Config.Name)
		w.ok(err)
		for seq := uint64(1); seq <= info.State.LastSeq; seq++ {
			if msg, err := stream.GetMsg(w.ctx, seq); !errors.Is(err, jetstream.ErrMsgNotFound) {
				w.ok(err)
				line, err := json.Marshal(storedMessage{info.Config.Name, seq, msg.Subject, msg.Header.Get("Rejoin"), msg.Data})
				w.ok(err)
				lines = append(append(lines, line...), '\n')
			}
		}
	}
	w.ok(os.MkdirAll(filepath.Dir(file), 0o755))
	w.ok(os.WriteFile(file, lines, 0o644))
}

// loadSample stores each message at its old sequence.
func loadSample(w *world, file string) {
	text, err := os.ReadFile(file)
	w.ok(err)
	js := w.jetStream()
	for line := range strings.Lines(string(text)) {
		var m storedMessage
		w.ok(json.Unmarshal([]byte(line), &m))
		stream, err := js.Stream(w.ctx, m.Stream)
		w.ok(err)
		for {
			ack, err := js.PublishMsg(w.ctx, &nats.Msg{Subject: m.Subject, Data: m.Data, Header: nats.Header{"Rejoin": {m.Header}}})
			if w.ok(err); ack.Sequence >= m.Seq {
				break
			}
			w.ok(stream.DeleteMsg(w.ctx, ack.Sequence))
		}
	}
}

func checkSample(w *world) {
	w.same(w.list(w.scope, streams.Filter{}), "queued", "failed", "pushed/北")
	w.same(w.list(w.scope, streams.Filter{Thread: "t.1"}), "failed", "pushed/北")
	w.same(w.list(streams.Scope{Tenant: "sample"}, streams.Filter{Status: streams.Queued}), "queued")
	w.same(w.replay("pushed/北").items, append(numbers(1, 25), completed)...)
	if w.counter(w.store, "rejoin_catchups_total") != 0 {
		w.Error("the segment was not used")
	}
	_, created, err := w.store.Start(w.ctx, w.scope, streams.Start{ID: "pushed/北", Thread: "t.1", Metadata: []byte(`{"k":1}`), Identity: [][]byte{[]byte("same")}})
	if err != nil || created {
		w.Errorf("a repeated start was not recognised: %v", err)
	}

	w.same(w.replay("failed").items, "A", "B", "<rewind>", "C", "<failed>")
	failed := w.get("failed")
	head, err := w.store.Head(w.ctx, failed)
	w.ok(err)
	request, err := w.store.Request(w.ctx, failed)
	w.ok(err)
	w.same([]string{failed.End.Error, fmt.Sprint(failed.Attempt), head.Dialect, string(request)}, "it broke", "2", "sse", sampleRequest)

	retry, _, err := w.store.Retry(w.ctx, w.scope, "failed", streams.Start{})
	w.ok(err)
	owner := w.claimTask(w.store, failed.Task)
	w.recover(owner, "after A")
	w.complete(owner)
	w.same(w.replay(retry.ID).items, "A", completed)
}
