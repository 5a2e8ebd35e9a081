package streams_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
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

func TestACrowdAskingAboutLargeEventsKeepsItsConnection(t *testing.T) {
	w := newWorld(t, natstest.Single(t))
	request := make([]byte, 1<<20)
	_, _ = rand.Read(request) // so that it takes as much when compressed
	run := w.start(streams.Start{ID: "r", Request: request})
	w.write(w.push(w.store, "r", 0), strings.Repeat("x", 500<<10))
	// No reply arrives, so all that are seen on their way were asked for at once.
	var asked atomic.Int64
	deaf := w.openLossy(func(_ string, msg []byte) bool {
		reply := bytes.Contains(msg, []byte("stream_msg_get_response")) || bytes.Contains(msg, []byte("Nats-Subject: rejoin.blob."))
		if reply {
			asked.Add(int64(len(msg)))
		}
		return reply
	})
	ctx, cancel := context.WithTimeout(w.ctx, time.Second)
	defer cancel()
	var crowd sync.WaitGroup
	for range 500 {
		crowd.Go(func() { _, _ = deaf.Get(ctx, w.scope, "r") })
		crowd.Go(func() { _, _ = deaf.Request(ctx, run) })
	}
	crowd.Wait()
	w.eventually("the replies have passed", func() bool { return deaf.Ready(w.ctx) == nil && asked.Load() > 0 })
	if asked.Load() > 60<<20 {
		t.Fatalf("%d MiB of replies were asked for at once, and a server drops a connection at 64", asked.Load()>>20)
	}
}
