package streams_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams"
)

func onBoth(t *testing.T, test func(t *testing.T, servers *natstest.Servers)) {
	t.Parallel()
	t.Run("single", func(t *testing.T) { test(t, natstest.Single(t)) })
	t.Run("cluster", func(t *testing.T) { test(t, natstest.Cluster(t)) })
}

func TestStoresThatOpenTogetherAgree(t *testing.T) {
	onBoth(t, func(t *testing.T, servers *natstest.Servers) {
		var opening sync.WaitGroup
		for i := range 6 {
			opening.Go(func() {
				opts := options(servers)
				opts.Manage = i%2 == 0
				store, err := streams.Open(t.Context(), opts)
				if err != nil {
					t.Error(err)
					return
				}
				defer store.Close()
				if _, _, err := store.Start(t.Context(), streams.Scope{Tenant: t.Name()}, streams.Start{ID: fmt.Sprint(i)}); err != nil {
					t.Error(err)
				}
			})
		}
		opening.Wait()
		w := newWorld(t, servers)
		if ids := w.list(w.scope, streams.Filter{}); len(ids) != 6 {
			t.Fatalf("the runs are %v", ids)
		}
	})
}

func TestOnlyAManagerChangesTheStreams(t *testing.T) {
	w := newWorld(t, natstest.Single(t))
	maxAge := func() time.Duration {
		stream, err := w.jetStream().Stream(w.ctx, "REJOIN_RUNS_0")
		w.ok(err)
		return stream.CachedInfo().Config.MaxAge
	}
	w.open(func(o *streams.Options) { o.Manage, o.Retention = true, 100*time.Hour })
	w.open(func(o *streams.Options) { o.Retention = time.Minute })
	if got := maxAge(); got != 102*time.Hour {
		t.Fatalf("the streams keep %s", got)
	}
}

func TestAMismatchRefusesToOpen(t *testing.T) {
	w := newWorld(t, natstest.Single(t))
	refused := func(want string, change func(*streams.Options)) {
		t.Helper()
		opts := options(w.servers)
		change(&opts)
		if _, err := streams.Open(w.ctx, opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v; want an error with %q", err, want)
		}
	}
	refused("--shards 4", func(o *streams.Options) { o.Shards = 8 })
	refused("--secret", func(o *streams.Options) { o.Secrets = nil })
	refused("--max-store", func(o *streams.Options) { o.Manage, o.MaxStore = true, 1<<50 })
	refused("needs a NATS cluster", func(o *streams.Options) { o.Manage, o.Replicas = true, 3 })

	js := w.jetStream()
	stream, err := js.Stream(w.ctx, "REJOIN_RUNS_2")
	w.ok(err)
	config := stream.CachedInfo().Config
	config.Metadata["rejoin.format"] = "99"
	_, err = js.UpdateStream(w.ctx, config)
	w.ok(err)
	refused(`stored format "99"`, func(*streams.Options) {})
}

func TestARunThatLostItsStartIsExpiredNotShortened(t *testing.T) {
	w := newWorld(t, natstest.Single(t))
	store := w.open(func(o *streams.Options) { o.Manage, o.Retention, o.Limits.MaxRunTime = true, time.Second, time.Second })
	writer := w.begin(store, "r")
	var err error
	w.eventually("the start has aged out", func() bool {
		w.write(writer, "more")
		_, err = store.Get(w.ctx, w.scope, "r")
		return err != nil
	})
	w.fails(err, streams.ErrExpired)
	_, err = store.Read(w.ctx, w.scope, "r", streams.Cursor{})
	w.fails(err, streams.ErrExpired)
}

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
		// Ever smaller events leave no room at all.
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
