// Command agent is a worker whose runs survive kill -9. It does the task
// "agent": a loop of turns, with a checkpoint after each. The model and the tool
// are made up, so that it needs no key.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

type input struct {
	Question string `json:"question"`
	Turns    int    `json:"turns"`
	DelayMS  int    `json:"delay_ms"`
}

// progress is all that another process needs to carry on.
type progress struct {
	Notes []string `json:"notes"`
}

func agent(ctx context.Context, run *producer.Run) error {
	in := input{Question: "Why is the sky blue?", Turns: 10, DelayMS: 150}
	if err := run.Input(&in); err != nil {
		return err
	}
	var done progress
	if _, err := run.Restore(&done); err != nil {
		return err
	}
	for turn := len(done.Notes) + 1; turn <= in.Turns; turn++ {
		thought := fmt.Sprintf("Turn %d: I have %d notes, so I look for one more.", turn, len(done.Notes))
		for word := range strings.FieldsSeq(thought) {
			select {
			case <-time.After(time.Duration(in.DelayMS) * time.Millisecond):
			case <-ctx.Done():
				return ctx.Err()
			}
			if err := run.EmitJSON("", map[string]string{"text": word + " "}); err != nil {
				return err
			}
		}
		// A crash before the checkpoint repeats this call, so a real tool needs
		// an idempotency key: the run's id and the turn make a good one.
		note := fmt.Sprintf("note %d on %q", turn, in.Question)
		if err := run.EmitJSON("tool", map[string]any{"turn": turn, "result": note}); err != nil {
			return err
		}
		done.Notes = append(done.Notes, note)
		if err := run.Checkpoint(done); err != nil {
			return err
		}
	}
	return run.EmitJSON("answer", done)
}

func main() {
	if err := work(); err != nil {
		log.Fatal(err)
	}
}

func work() error {
	url := flag.String("nats", cmp.Or(os.Getenv("REJOIN_NATS"), "nats://127.0.0.1:4222"), "NATS URL")
	lease := flag.Duration("lease", 3*time.Second, "how soon another worker takes over")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal exits at once
	store, err := streams.Open(ctx, streams.Options{
		Connection: streams.Connection{URL: *url},
		Secrets:    []string{strings.TrimSpace(os.Getenv("REJOIN_SECRET"))},
	})
	if err != nil {
		return err
	}
	defer store.Close()

	p := producer.New(store, producer.Options{Lease: *lease})
	if err := p.Handle("agent", agent); err != nil {
		return err
	}
	log.Printf("ready for runs of task agent, as process %d", os.Getpid())
	return p.Run(ctx)
}
