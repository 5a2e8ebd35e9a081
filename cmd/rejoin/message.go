package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/urfave/cli/v3"
)

func messageCommand() *cli.Command {
	return apiCommand(&cli.Command{Name: "message", ArgsUsage: "RUN", Usage: "print a run's answer so far; with --json, also its reasoning, tool calls and usage"},
		func(ctx context.Context, cmd *cli.Command, a *api) error {
			if !a.json {
				p := &textPrinter{api: a, run: cmd.Args().First()}
				return errors.Join(p.catchUp(ctx), p.endLine())
			}
			var message json.RawMessage
			if err := a.call(ctx, http.MethodGet, runPath(cmd.Args().First())+"/message", nil, &message); err != nil {
				return err
			}
			return printJSON(message)
		})
}

// textPrinter prints what a run's message has gained since it last looked.
type textPrinter struct {
	*api
	run, printed string
}

func (p *textPrinter) catchUp(ctx context.Context) error {
	var message struct{ Status, Text string }
	if err := p.call(ctx, http.MethodGet, runPath(p.run)+"/message", nil, &message); err != nil {
		return err
	}
	text := message.Text
	if message.Status == "running" { // this may be the first half of a surrogate pair
		text = strings.TrimSuffix(text, string(utf8.RuneError))
	}
	if !strings.HasPrefix(text, p.printed) {
		if err := p.endLine(); err != nil {
			return err
		}
		note("Part of that is void. The answer now reads:")
		p.printed = ""
	}
	_, err := fmt.Print(printableText(text[len(p.printed):]))
	p.printed = text
	return err
}

func (p *textPrinter) endLine() (err error) {
	if p.printed != "" && !strings.HasSuffix(p.printed, "\n") {
		_, err = fmt.Println()
	}
	return err
}

// tailText follows the run's events only to learn when its message has changed.
func (t *tail) tailText(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	changed, followed := make(chan struct{}, 1), make(chan error, 1)
	t.changed = changed
	go func() { followed <- t.follow(ctx) }()
	for p := (&textPrinter{api: t.api, run: t.run}); ; {
		select {
		case <-changed:
			began := time.Now()
			// Trouble with the gateway is the follower's to wait out, or to report.
			if err := p.catchUp(ctx); isFinal(err) {
				return err
			}
			time.Sleep(max(50*time.Millisecond, 4*time.Since(began))) // a long answer costs more to read again
		case err := <-followed:
			if t.end != nil {
				err = errors.Join(p.catchUp(ctx), err)
			}
			return errors.Join(p.endLine(), err)
		}
	}
}

// isFinal reports whether a gateway has refused for good.
func isFinal(err error) bool {
	refused, ok := errors.AsType[*refusal](err)
	return ok && refused.status < http.StatusInternalServerError && refused.status != http.StatusTooManyRequests
}
