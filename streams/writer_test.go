package streams_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/streams"
)

func (w *world) fails(err, want error) {
	w.Helper()
	if !errors.Is(err, want) {
		w.Fatalf("got error %v; want %v", err, want)
	}
}

var writing = []behaviour{
	{"packed_events_have_rising_ids", func(w *world) {
		writer := w.begin(w.store, "r")
		w.write(writer, numbers(1, 2500)...)
		w.complete(writer)
		got := w.replay("r")
		w.same(got.items, append(numbers(1, 2500), completed)...)
		for i := 1; i < len(got.ids); i++ {
			if !got.ids[i-1].Before(got.ids[i]) {
				w.Fatalf("id %s follows %s", got.ids[i], got.ids[i-1])
			}
		}
		w.same([]string{got.ids[1].String(), got.ids[999].String()}, got.ids[0].String()+".001", got.ids[0].String()+".999")
		if run := w.get("r"); run.Events != 2500 || run.Status != streams.Completed || run.LastEventID != got.ids[2500] {
			w.Fatalf("the run is %+v", run)
		}
	}},
	{"a_batch_limit_of_one_gives_plain_sequences", func(w *world) {
		writer := w.begin(w.open(func(o *streams.Options) { o.MaxBatchEvents = 1 }), "r")
		w.write(writer, numbers(1, 20)...)
		w.complete(writer)
		got := w.replay("r")
		w.same(got.items, append(numbers(1, 20), completed)...)
		if i := slices.IndexFunc(got.ids, func(c streams.Cursor) bool { return strings.Contains(c.String(), ".") }); i >= 0 {
			w.Fatalf("id %s is not a plain sequence", got.ids[i])
		}
	}},
	{"a_large_event_arrives_whole_live_and_replayed", func(w *world) {
		writer, large := w.begin(w.store, "r"), strings.Repeat("0123456789\n", 300_000)
		live := w.follow(w.reader(w.store, "r", streams.Cursor{}), func() {
			w.write(writer, "a", large, "", "b")
			w.complete(writer)
		})
		w.same(live.items, "a", large, "", "b", completed)
		w.same(w.replay("r").items, live.items...)
		w.same(w.follow(w.reader(w.store, "r", live.ids[0]), nil).items, live.items[1:]...)
		w.same(w.follow(w.reader(w.store, "r", live.ids[1]), nil).items, live.items[2:]...)
	}},
	{"an_append_whose_ack_is_lost_is_stored_once", func(w *world) {
		var lose atomic.Int32
		writer := w.begin(w.openLossy(func(_ string, msg []byte) bool {
			return bytes.HasPrefix(msg, []byte(`{"stream":"REJOIN_RUNS`)) && lose.CompareAndSwap(1, 0)
		}), "r")
		w.write(writer, "1")
		lose.Store(1)
		w.write(writer, "2", "3")
		if lose.Swap(1) != 0 {
			w.Fatal("no ack was lost")
		}
		w.complete(writer)
		w.same(w.replay("r").items, "1", "2", "3", completed)
	}},
	{"a_lost_ack_is_recognised_behind_another_writer", func(w *world) {
		var lose atomic.Bool
		lost := make(chan struct{})
		writer := w.begin(w.openLossy(func(_ string, msg []byte) bool {
			drop := bytes.HasPrefix(msg, []byte(`{"stream":"REJOIN_RUNS`)) && lose.CompareAndSwap(true, false)
			if drop {
				close(lost)
			}
			return drop
		}), "r")
		lose.Store(true)
		w.ok(writer.Append(streams.Event{Data: []byte("mine")}, ""))
		writer.Send()
		<-lost
		w.write(w.push(w.store, "r", streams.AnyIndex), "theirs")
		w.complete(writer)
		w.same(w.replay("r").items, "mine", "theirs", completed)
	}},
	{"a_former_leaders_refusal_does_not_disown_a_stored_append", func(w *world) {
		if w.servers.Len() == 1 {
			w.Skip("a single server has no former leader")
		}
		// The real leader's first two replies are lost, and these come in their stead.
		stale := map[string]string{
			"rejoin.run.>":             `{"error":{"code":400,"err_code":10071}}`,
			"$JS.API.STREAM.MSG.GET.*": `{"error":{"code":404,"err_code":10037}}`,
		}
		var loseAck, loseLookup atomic.Bool
		writer := w.begin(w.openLossy(func(_ string, msg []byte) bool {
			return bytes.HasPrefix(msg, []byte(`{"stream":"REJOIN_RUNS`)) && loseAck.CompareAndSwap(true, false) ||
				bytes.Contains(msg, []byte("stream_msg_get_response")) && loseLookup.CompareAndSwap(true, false)
		}), "r")
		w.write(writer, "1")
		former, err := nats.Connect("nats://" + w.servers.Addr(0))
		w.ok(err)
		defer former.Close()
		for subject, reply := range stale {
			sub, err := former.Subscribe(subject, func(m *nats.Msg) { _ = m.Respond([]byte(reply)) })
			w.ok(err)
			w.ok(sub.AutoUnsubscribe(1))
		}
		w.ok(former.Flush())
		loseAck.Store(true)
		loseLookup.Store(true)
		w.write(writer, "2")
		w.complete(writer)
		w.same(w.replay("r").items, "1", "2", completed)
	}},
	{"racing_repeats_of_a_push_store_each_event_once", func(w *world) {
		w.start(streams.Start{ID: "r"})
		var racers sync.WaitGroup
		for size := 1; size <= 4; size++ {
			writer := w.push(w.open(nil), "r", 0)
			racers.Go(func() {
				for events := range slices.Chunk(numbers(1, 60), size) {
					for _, data := range events {
						_ = writer.Append(streams.Event{Data: []byte(data)}, "") // Flush reports it
					}
					if err := writer.Flush(); err != nil {
						w.Error(err)
					}
				}
			})
		}
		racers.Wait()
		_, _, err := w.store.Push(w.ctx, w.scope, "r", 61)
		w.fails(err, streams.ErrEventGap)
		w.complete(w.push(w.store, "r", 60))
		w.same(w.replay("r").items, append(numbers(1, 60), completed)...)
	}},
	{"a_remembered_head_does_not_outlive_its_run", func(w *world) {
		other := w.open(nil)
		first := w.begin(other, "r")
		w.write(first, "old")
		first.Close()
		w.ok(w.store.Delete(w.ctx, w.scope, "r"))
		second := w.begin(other, "r")
		w.write(second, "new")
		w.complete(second)
		w.same(w.replay("r").items, "new", completed)
	}},
	{"a_repeated_last_push_succeeds_on_a_remembered_head", func(w *world) {
		other := w.open(nil)
		first := w.begin(other, "r")
		w.write(first, "a")
		first.Close()
		w.complete(w.push(w.store, "r", 1))
		w.ok(w.push(other, "r", 1).Flush())
	}},
	{"racing_ends_leave_exactly_one", func(w *world) {
		other := w.open(nil)
		for _, id := range numbers(1, 10) {
			writer := w.begin(w.store, id)
			w.write(writer, "a")
			cancelled := make(chan *streams.Run)
			go func() {
				run, err := other.Cancel(w.ctx, w.scope, id)
				if err != nil {
					w.Error(err)
				}
				cancelled <- run
			}()
			mine, _ := writer.End(streams.End{Status: streams.Completed})
			if theirs := <-cancelled; theirs.Status != mine.Status {
				w.Fatalf("one side saw %s and the other %s", theirs.Status, mine.Status)
			}
			w.same(w.replay(id).items, "a", "<"+string(mine.Status)+">")
		}
	}},
	{"size_limits_keep_what_came_before", func(w *world) {
		w.start(streams.Start{ID: "r", Limits: streams.Limits{MaxEventSize: 4, MaxRunSize: 8}})
		writer := w.push(w.store, "r", streams.AnyIndex)
		w.fails(writer.Append(streams.Event{Data: []byte("12345")}, ""), streams.ErrEventTooLarge)
		w.fails(writer.Append(streams.Event{Name: "a\nb"}, ""), streams.ErrInvalid)
		w.write(writer, "1234", "5678")
		w.fails(writer.Append(streams.Event{Data: []byte("9")}, ""), streams.ErrRunTooLarge)
		w.same(w.replay("r").items, "1234", "5678", "<failed>")
		if reason := w.get("r").End.Reason; reason != streams.RunTooLarge {
			w.Fatalf("the reason is %s", reason)
		}
	}},
}
