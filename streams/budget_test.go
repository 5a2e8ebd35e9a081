package streams_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams"
)

func TestAFullStoreRefusesNewRunsAndEndsRunningOnes(t *testing.T) {
	onBoth(t, func(t *testing.T, servers *natstest.Servers) {
		opts := options(servers)
		opts.Shards, opts.MaxStore = 1, 1<<20
		first, err := streams.Open(t.Context(), opts)
		if err != nil {
			t.Fatal(err)
		}
		first.Close()
		w := newWorld(t, servers)
		quiet := w.begin(w.store, "quiet")
		w.write(quiet, "kept")
		// Ever smaller events leave no room but that for ends.
		writers := map[int]*streams.Writer{}
		for _, size := range []int{20000, 500, 1} {
			writers[size] = w.begin(w.store, fmt.Sprint(size))
		}
		for _, size := range []int{20000, 500, 1} {
			var err error
			for writer := writers[size]; err == nil; err = writer.Flush() {
				_ = writer.Append(streams.Event{Data: make([]byte, size)}, "") // Flush reports it
			}
			w.fails(err, streams.ErrFull)
			got := w.replay(fmt.Sprint(size)).items
			if end := w.get(fmt.Sprint(size)).End; got[len(got)-1] != "<failed>" || !strings.Contains(end.Error, "store is full") {
				t.Fatalf("the run ended as %+v", end)
			}
		}
		w.complete(quiet)
		w.same(w.replay("quiet").items, "kept", completed)
		if _, _, err := w.open(nil).Start(w.ctx, w.scope, streams.Start{}); !errors.Is(err, streams.ErrFull) {
			t.Fatalf("a new run got %v", err)
		}
	})
}

// The server's own limit is the budget here, so nothing can be borrowed from it.
func TestNoMixIsRefusedBelowFourFifthsAndEveryRunCanEnd(t *testing.T) {
	t.Parallel()
	const budget = 4 << 20
	for name, add := range map[string]func(w *world, id string) error{
		"requests": func(w *world, id string) error {
			request := make([]byte, 50<<10)
			_, _ = rand.Read(request) // so that it takes as much when compressed
			_, _, err := w.store.Start(w.ctx, w.scope, streams.Start{ID: id, Task: "nobody", Request: request})
			return err
		},
		"metadata": func(w *world, id string) error {
			_, _, err := w.store.Start(w.ctx, w.scope, streams.Start{ID: id, Thread: id, Metadata: []byte(`"` + strings.Repeat("m", 16000) + `"`)})
			return err
		},
		"events": func(w *world, id string) error {
			_, _, err := w.store.Start(w.ctx, w.scope, streams.Start{ID: id})
			if err == nil {
				w.write(w.push(w.store, id, 0), strings.Repeat("e", 50<<10))
			}
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			servers := natstest.Configured(t, fmt.Sprintf("jetstream { max_file_store: %d }", budget))
			opts := options(servers)
			opts.MaxStore = budget
			first, err := streams.Open(t.Context(), opts)
			if err != nil {
				t.Fatal(err)
			}
			first.Close()
			w, runs := newWorld(t, servers), 0
			for ; err == nil; runs++ {
				err = add(w, fmt.Sprint(runs))
			}
			w.fails(err, streams.ErrFull)
			account, err := w.jetStream().AccountInfo(w.ctx)
			if w.ok(err); account.Store < budget*8/10 {
				t.Fatalf("a start was refused at %d bytes of %d", account.Store, budget)
			}
			for id := range runs - 1 {
				_, err := w.store.Cancel(w.ctx, w.scope, fmt.Sprint(id))
				w.ok(err)
			}
			for id := range 20 {
				w.ok(w.store.Delete(w.ctx, w.scope, fmt.Sprint(id)))
			}
			w.eventually("the room is used again", func() bool { return add(w, "after") == nil })
		})
	}
}
