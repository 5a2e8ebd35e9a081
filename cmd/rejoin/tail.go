package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

const (
	firstPause   = 200 * time.Millisecond
	longestPause = 5 * time.Second
	maxTailEvent = 1 << 30
)

func tailCommand() *cli.Command {
	return apiCommand(&cli.Command{
		Name: "tail", ArgsUsage: "RUN", Usage: "print a run's events until it ends, resuming after any break",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "after", Usage: "start after the event with this `ID`"},
			&cli.BoolFlag{Name: "text", Usage: "print the answer's text as it is written, and not its events", HideDefault: true},
		},
	}, func(ctx context.Context, cmd *cli.Command, a *api) error {
		t := &tail{api: a, run: cmd.Args().First(), cursor: cmd.String("after")}
		switch {
		case !cmd.Bool("text"):
			return t.follow(ctx)
		case a.json || t.cursor != "":
			return errors.New("--text prints the whole answer as plain text, so it takes neither --json nor --after")
		}
		return t.tailText(ctx)
	})
}

// tail prints each event of a run once, over as many connections as it takes.
type tail struct {
	*api
	run, cursor string
	attached    bool // a gateway has answered, so the address is right
	pause       time.Duration
	end         *run
	printErr    error
	changed     chan<- struct{} // if set, it is told of events, which are not printed
}

// follow fails unless the run completes.
func (t *tail) follow(ctx context.Context) error {
	for {
		err := t.read(ctx)
		switch {
		case t.printErr != nil:
			return t.printErr
		case t.end != nil && t.end.Status == "completed":
			return nil
		case t.end != nil:
			return errors.New(strings.TrimSuffix(fmt.Sprintf("the run ended as %s: %s", t.end.outcome(), t.end.Error), ": "))
		case ctx.Err() != nil:
			return ctx.Err()
		case !t.attached, errors.Is(err, wire.ErrTooLarge), isFinal(err):
			return err
		case t.pause == 0:
			note("The connection broke; resuming after id %s.", cmp.Or(t.cursor, "0"))
		}
		t.pause = min(max(2*t.pause, firstPause), longestPause)
		select {
		case <-ctx.Done():
		case <-time.After(t.pause/2 + rand.N(t.pause/2)):
		}
	}
}

// read uses one connection until the run ends or the connection does.
func (t *tail) read(ctx context.Context) error {
	conn, hangUp := context.WithCancelCause(ctx)
	defer hangUp(nil)
	silence := time.AfterFunc(callTimeout, func() { hangUp(errors.New("it is silent")) })
	defer silence.Stop()

	resp, err := t.send(conn, http.MethodGet, runPath(t.run)+"/events?lastEventId="+url.QueryEscape(t.cursor), nil)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode == http.StatusNoContent { // The cursor is the end's own id.
		ended := new(run)
		if err = t.call(ctx, http.MethodGet, runPath(t.run), nil, ended); err == nil {
			t.end = ended
		}
		return err
	}
	if !strings.HasPrefix(resp.Header.Get("Content-Type"), "text/event-stream") {
		return fmt.Errorf("%s did not answer with an event stream; check --url", t.base)
	}
	t.attached = true

	patience := callTimeout
	if seconds, err := strconv.ParseFloat(resp.Header.Get("Rejoin-Heartbeat"), 64); err == nil && seconds > 0 {
		patience = time.Duration((2*seconds + 1) * float64(time.Second))
	}
	framer, buf := wire.NewFramer(wire.SSE, maxTailEvent), make([]byte, 32<<10)
	for t.end == nil {
		silence.Reset(patience)
		n, err := resp.Body.Read(buf)
		silence.Stop() // A slow pager is not a dead gateway.
		if err = cmp.Or(framer.Feed(buf[:n], t.event), err); err != nil {
			return err
		}
	}
	return nil
}

func (t *tail) event(e wire.Event) error {
	t.pause = 0
	switch e.Name {
	case "rejoin.live":
		if t.changed == nil {
			return nil
		}
	case "rejoin.end":
		end := new(run)
		if err := json.Unmarshal(e.Data, end); err != nil {
			return err
		}
		t.end = end
	}
	t.cursor = cmp.Or(e.ID, t.cursor)
	if t.changed != nil {
		select {
		case t.changed <- struct{}{}:
		default:
		}
		return nil
	}
	name := cmp.Or(e.Name, "message")
	if t.json {
		t.printErr = printJSON(struct {
			ID    string `json:"id"`
			Event string `json:"event"`
			Data  string `json:"data"`
		}{e.ID, name, string(e.Data)})
	} else {
		t.printErr = say("%-10s %-12s %s", e.ID, name, e.Data)
	}
	return t.printErr
}
