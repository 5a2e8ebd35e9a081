package producer_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
	"github.com/rejoin-stream/rejoin/streams/embedded"
)

func Example() {
	ctx, stop := context.WithCancel(context.Background())
	store, closeAll := openStore(ctx)
	defer closeAll()

	p := producer.New(store, producer.Options{Logger: quiet})
	check(p.Handle("count", func(ctx context.Context, run *producer.Run) error {
		var done int // where an earlier attempt got to
		if _, err := run.Restore(&done); err != nil {
			return err
		}
		for n := done + 1; n <= 3; n++ {
			if err := run.EmitJSON("number", n); err != nil {
				return err
			}
			if err := run.Checkpoint(n); err != nil {
				return err
			}
		}
		return nil
	}))
	go func() {
		defer stop()
		// This is what POST /v1/runs {"id":"r1","task":"count"} does.
		_, _, err := store.Start(ctx, streams.Scope{Tenant: "default"}, streams.Start{ID: "r1", Task: "count"})
		check(err)
		printRun(ctx, store, "r1")
	}()
	check(p.Run(ctx))
	// Output:
	// number 1
	// number 2
	// number 3
	// completed
}

func ExampleStart() {
	ctx := context.Background()
	store, closeAll := openStore(ctx)
	defer closeAll()

	stream, err := producer.Start(ctx, store, producer.StartOptions{Thread: "chat-7"})
	check(err)
	check(stream.End(stream.Emit("greeting", []byte("hello"))))
	printRun(ctx, store, stream.ID())
	// Output:
	// greeting hello
	// completed
}

// openStore starts a NATS server of its own. A worker gives streams.Open the deployment's URL and secret.
func openStore(ctx context.Context) (*streams.Store, func()) {
	dir, err := os.MkdirTemp("", "rejoin")
	check(err)
	server, err := embedded.Start(embedded.Options{Listen: "127.0.0.1:0", Dir: dir, Logger: quiet})
	check(err)
	store, err := streams.Open(ctx, streams.Options{Connection: streams.Connection{URL: server.URL()}, Secrets: []string{"not a real secret"}, Logger: quiet})
	check(err)
	return store, func() {
		store.Close()
		server.Close()
		check(os.RemoveAll(dir))
	}
}

func printRun(ctx context.Context, store *streams.Store, id string) {
	r, err := store.Read(ctx, streams.Scope{Tenant: "default"}, id, streams.Cursor{})
	check(err)
	defer r.Close()
	for batch, err := range r.Follow(ctx, time.Second) {
		check(err)
		for _, rec := range batch.Records {
			for _, event := range rec.Events() {
				fmt.Println(event.Name, string(event.Data))
			}
			if rec.End != nil {
				fmt.Println(rec.End.Status)
			}
		}
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
