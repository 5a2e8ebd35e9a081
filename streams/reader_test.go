package streams_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/streams"
)

func (w *world) cursor(text string) streams.Cursor {
	w.Helper()
	c, err := streams.ParseCursor(text)
	w.ok(err)
	return c
}

func (w *world) history(store *streams.Store, id string, after streams.Cursor) (s seen) {
	w.Helper()
	r := w.reader(store, id, after)
	defer r.Close()
	for rec, err := range r.History(w.ctx) {
		w.ok(err)
		s.add(rec)
	}
	return s
}

// until follows a run as far as an event, and leaves the reader open.
func (w *world) until(r *streams.Reader, event string) {
	w.Helper()
	var s seen
	for batch, err := range r.Follow(w.ctx, time.Second) {
		w.ok(err)
		for _, rec := range batch.Records {
			s.add(rec)
		}
		if slices.Contains(s.items, event) {
			return
		}
	}
	w.Fatalf("the run ended without %q", event)
}

func (w *world) noConsumersRemain() {
	js := w.jetStream()
	w.eventually("the catch-up consumers are gone", func() bool {
		count := 0
		for info := range js.ListStreams(w.ctx).Info() {
			if strings.HasPrefix(info.Config.Name, "REJOIN_RUNS") {
				count += info.State.Consumers
			}
		}
		return count == 0
	})
}

var reading = []behaviour{
	{"every_id_resumes_strictly_after_itself", func(w *world) {
		writer := w.begin(w.store, "r")
		for i := 1; i < 90; i += 3 {
			w.write(writer, numbers(i, i+2)...)
		}
		w.complete(writer)
		all := w.replay("r")
		for i, id := range all.ids {
			w.same(w.follow(w.reader(w.store, "r", id), nil).items, all.items[i+1:]...)
		}
	}},
	{"random_reconnects_on_two_stores_give_each_event_once", func(w *world) {
		stores, writer := []*streams.Store{w.store, w.open(nil)}, w.begin(w.store, "r")
		go func() {
			for i, data := range numbers(1, 1000) {
				_ = writer.Append(streams.Event{Data: []byte(data)}, "") // a failure shows in what is read
				if i%3 == 0 {
					_ = writer.Flush()
				}
			}
			_, _ = writer.End(streams.End{Status: streams.Completed})
		}()
		random := rand.New(rand.NewPCG(1, 2))
		var (
			got   []string
			after streams.Cursor
		)
		for turn := 0; len(got) < 1001; turn++ {
			var s seen
			r, want := w.reader(stores[turn%2], "r", after), 1+random.IntN(40)
			for batch, err := range r.Follow(w.ctx, time.Second) {
				w.ok(err)
				for _, rec := range batch.Records {
					s.add(rec)
				}
				if len(s.items) >= want {
					break
				}
			}
			r.Close()
			want = min(want, len(s.items))
			got, after = append(got, s.items[:want]...), s.ids[want-1]
		}
		w.same(got, append(numbers(1, 1000), completed)...)
		w.noConsumersRemain()
	}},
	{"a_cursor_from_elsewhere_is_refused", func(w *world) {
		mine, theirs := w.begin(w.store, "mine"), w.begin(w.store, "theirs")
		w.write(mine, "a", "b")
		w.write(theirs, "x")
		w.complete(mine)
		first := w.replay("mine").ids[0].String()
		for _, text := range []string{first + ".002", "999999999"} {
			_, err := w.store.Read(w.ctx, w.scope, "mine", w.cursor(text))
			w.fails(err, streams.ErrBadCursor)
		}
		// A sequence between two of the run's own, in the same stream, that is another run's.
		for _, id := range numbers(1, 20) {
			w.write(w.begin(w.store, id), "y")
		}
		before := theirs.Run().LastEventID
		w.write(theirs, "z")
		var seq int
		_, _ = fmt.Sscan(before.String(), &seq)
		if between := w.cursor(fmt.Sprint(seq + 2)); between.Before(theirs.Run().LastEventID) {
			_, err := w.store.Read(w.ctx, w.scope, "theirs", between)
			w.fails(err, streams.ErrBadCursor)
		} else {
			w.Fatal("no other run shared the shard")
		}
	}},
	{"a_former_leader_cannot_refuse_a_good_cursor", func(w *world) {
		if w.servers.Len() == 1 {
			w.Skip("a single server has no former leader")
		}
		writer := w.begin(w.store, "r")
		w.writeEach(writer, "1", "2")
		cursor := writer.Run().LastEventID
		w.write(writer, "3")
		w.complete(writer)
		// Three times running, the answer about the cursor's record is a denial.
		seq, denials := []byte(`"seq":`+cursor.String()+`,`), atomic.Int32{}
		lossy := w.openLossy(func(_ string, msg []byte) bool { return bytes.Contains(msg, seq) && denials.Load() < 3 })
		former, err := nats.Connect("nats://" + w.servers.Addr(0))
		w.ok(err)
		defer former.Close()
		_, err = former.Subscribe("$JS.API.STREAM.MSG.GET.*", func(m *nats.Msg) {
			if (string(m.Data) == `{"seq":`+cursor.String()+`}` || bytes.Contains(m.Data, seq)) && denials.Add(1) <= 3 {
				_ = m.Respond([]byte(`{"error":{"code":404,"err_code":10037}}`))
			}
		})
		w.ok(err)
		w.ok(former.Flush())
		w.same(w.follow(w.reader(lossy, "r", cursor), nil).items, "3", completed)
		if denials.Load() < 3 {
			w.Fatalf("only %d lookups were denied", denials.Load())
		}
	}},
	{"dropped_live_records_are_repaired_the_last_too", func(w *world) {
		var n atomic.Int32
		lossy := w.openLossy(func(subject string, msg []byte) bool {
			if !strings.HasPrefix(subject, "rejoin.live.") {
				return false
			}
			i := n.Add(1)
			return i%3 == 0 || i > 20 && i < 60 || bytes.Contains(msg, []byte("Rejoin: end"))
		})
		writer := w.begin(w.store, "r")
		got := w.follow(w.reader(lossy, "r", streams.Cursor{}), func() {
			w.writeEach(writer, numbers(1, 80)...)
			w.complete(writer)
		})
		w.same(got.items, append(numbers(1, 80), completed)...)
		if w.counter(lossy, "rejoin_gap_repairs_total") == 0 {
			w.Fatal("no gap was repaired")
		}
	}},
	{"a_second_reader_recovers_from_a_stale_head", func(w *world) {
		writer := w.begin(w.store, "r")
		w.write(writer, "1")
		stale, err := nats.Connect("nats://" + w.servers.Addr(0))
		w.ok(err)
		defer stale.Close()
		// The reply about the head is kept as it is now, and given once in place of a later one.
		var old atomic.Pointer[[]byte]
		var lose atomic.Bool
		gateway := w.openLossy(func(_ string, msg []byte) bool {
			isHead := bytes.Contains(msg, []byte("stream_msg_get_response")) && bytes.Contains(msg, []byte("rejoin.run."))
			if kept := bytes.Clone(msg); isHead {
				old.CompareAndSwap(nil, &kept)
			}
			return isHead && !bytes.Equal(msg, *old.Load()) && lose.CompareAndSwap(true, false)
		})
		first := w.reader(gateway, "r", streams.Cursor{})
		w.write(writer, "2")
		w.until(first, "2")
		sub, err := stale.Subscribe("$JS.API.STREAM.MSG.GET.*", func(m *nats.Msg) { _ = m.Respond(*old.Load()) })
		w.ok(errors.Join(err, sub.AutoUnsubscribe(1), stale.Flush()))
		lose.Store(true)
		second := w.reader(gateway, "r", streams.Cursor{})
		if second.Run.Events != 1 {
			w.Skip("the check of the quiet run took the stale reply")
		}
		w.until(second, "2")
	}},
	{"a_stalled_reader_holds_up_nobody_and_loses_nothing", func(w *world) {
		var want []string
		for _, n := range numbers(1, 150) {
			want = append(want, n+strings.Repeat("x", 40<<10))
		}
		writer, subscriptions := w.begin(w.store, "r"), w.counter(w.store, "rejoin_subscriptions")
		stalled := w.follow(w.reader(w.store, "r", streams.Cursor{}), func() {
			quick := w.follow(w.reader(w.store, "r", streams.Cursor{}), func() {
				w.write(writer, want...)
				w.complete(writer)
			})
			w.same(quick.items, append(want, completed)...)
		})
		w.same(stalled.items, append(want, completed)...)
		if w.counter(w.store, "rejoin_replayed_events_total") < 100 {
			w.Fatal("the events were queued instead of read from the log")
		}
		if left := w.counter(w.store, "rejoin_subscriptions"); left > subscriptions+1 { // the one for replies is made on first use
			w.Fatalf("%v subscriptions remain of %v", left, subscriptions)
		}
		w.noConsumersRemain()
	}},
	{"replay_uses_segments_and_does_not_need_them", func(w *world) {
		random := rand.NewChaCha8([32]byte{})
		var want []string
		for _, n := range numbers(1, 300) {
			noise := make([]byte, 4000) // so that it does not compress into one segment
			_, _ = random.Read(noise)
			want = append(want, n+string(noise))
		}
		want[150] = strings.Repeat("y", 100<<10) // too large for a segment, so it leaves a hole
		writer := w.begin(w.store, "r")
		w.writeEach(writer, want...)
		w.complete(writer)
		w.same(w.replay("r").items, append(want, completed)...)
		if sealed, consumers := w.stored("REJOIN_SEGMENTS"), w.counter(w.store, "rejoin_catchups_total"); sealed < 3 || consumers != 0 {
			w.Fatalf("%d segments, and the replay made %v consumers", sealed, consumers)
		}
		js := w.jetStream()
		for shard := range 4 {
			stream, err := js.Stream(w.ctx, fmt.Sprint("REJOIN_SEGMENTS_", shard))
			w.ok(err)
			w.ok(stream.Purge(w.ctx))
		}
		w.same(w.replay("r").items, append(want, completed)...)
		if w.counter(w.store, "rejoin_catchups_total") == 0 {
			w.Fatal("the replay made no consumer")
		}
		w.noConsumersRemain()
	}},
	{"a_writer_packs_for_a_reader_that_is_far_behind", func(w *world) {
		var want []string
		for _, n := range numbers(1, 120) {
			want = append(want, n+strings.Repeat(" ", 200))
		}
		w.writeEach(w.begin(w.open(nil), "r"), want...)
		all := w.history(w.store, "r", streams.Cursor{})
		w.same(all.items, want...)
		w.eventually("the writer has stored a segment", func() bool { return w.stored("REJOIN_SEGMENTS") == 1 })
		reader := w.open(nil)
		for i, id := range all.ids {
			w.same(w.history(reader, "r", id).items, want[i+1:]...)
		}
		if segments, consumers := w.stored("REJOIN_SEGMENTS"), w.counter(reader, "rejoin_catchups_total"); segments != 1 || consumers != 0 {
			w.Fatalf("%d segments, and the replays made %v consumers", segments, consumers)
		}

		deaf := w.openLossy(func(subject string, _ []byte) bool { return strings.HasPrefix(subject, "rejoin.pack.") })
		w.writeEach(w.begin(deaf, "unheard"), want...)
		w.same(w.history(reader, "unheard", streams.Cursor{}).items, want...)
		if w.counter(reader, "rejoin_catchups_total") == 0 {
			w.Fatal("the replay made no consumer")
		}
		deaf.Close()
		if segments := w.stored("REJOIN_SEGMENTS"); segments != 2 {
			w.Fatalf("closing the writer's store left %d segments", segments)
		}
	}},
	{"a_reader_in_a_crowd_starts_with_all_that_was_acknowledged", func(w *world) {
		writer := w.begin(w.store, "r")
		ctx, disperse := context.WithCancel(w.ctx)
		var crowd sync.WaitGroup
		defer crowd.Wait()
		defer disperse()
		for range 8 {
			crowd.Go(func() {
				for ctx.Err() == nil {
					if r, err := w.store.Read(ctx, w.scope, "r", streams.Cursor{}); err == nil {
						r.Close()
					}
				}
			})
		}
		for i, data := range numbers(1, 100) {
			w.write(writer, data)
			if got := w.reader(w.store, "r", streams.Cursor{}).Run.Events; got != int64(i+1) {
				w.Fatalf("a reader's history has %d events after %d were acknowledged", got, i+1)
			}
		}
	}},
	{"delete_ends_readers_and_leaves_nothing", func(w *world) {
		w.start(streams.Start{ID: "r", Thread: "t", Request: make([]byte, 1<<20)})
		writer := w.push(w.store, "r", streams.AnyIndex)
		w.writeEach(writer, numbers(1, 40)...)
		writer.Close()
		got := w.follow(w.reader(w.store, "r", writer.Run().LastEventID), func() { w.ok(w.store.Delete(w.ctx, w.scope, "r")) })
		w.same(got.items, "<cancelled>")
		_, err := w.store.Get(w.ctx, w.scope, "r")
		w.fails(err, streams.ErrNotFound)
		if left := w.stored("REJOIN"); left != 0 {
			w.Fatalf("%d messages remain", left)
		}
	}},
}
