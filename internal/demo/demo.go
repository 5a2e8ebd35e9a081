// Package demo is a stand-in for an AI backend. It streams a fixed text word by
// word, with pauses and checkpoints, and resumes from a checkpoint exactly.
package demo

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

const (
	maxBody        = 1 << 20
	maxTokens      = 1_000_000
	maxDelayMS     = 60_000
	maxPromptRunes = 200

	checkpointEvery = 25 // tokens
	pauseEvery      = 75 // tokens
	pauseLength     = 20 // delays
)

const text = `This answer comes from the demo backend, which only pretends to think.
Every word is stored before you see it, and every word has an id. So go ahead and break something:
close the tab, pull the cable, or stop the command that is printing these lines.
The run carries on without you. When you come back, send the last id you saw,
and the stream picks up at the very next word, with nothing missing and nothing said twice.
Now and then the words stop for a moment, as they do when a model calls a tool.
Heartbeats keep the connection open through the silence.
Between words the backend also saves checkpoints, which readers never see.
If the process that is doing this run dies, another takes over from the latest one.
You can cancel the run from anywhere, and every reader will be told that it was cancelled.
If you let it finish, the whole answer stays here for anyone who arrives late.`

type request struct {
	Prompt  string `json:"prompt"`
	Tokens  int    `json:"tokens"`
	DelayMS int    `json:"delay_ms"`
	// FailAt fails the run after that many tokens. A resumed run does not fail,
	// so that a retry has something to show.
	FailAt     *int        `json:"fail_at"`
	Checkpoint *checkpoint `json:"rejoinCheckpoint"`
}

type checkpoint struct {
	Next int `json:"next"`
}

// Handler serves the demo backend on every path. The JSON body is optional:
// {prompt, tokens, delay_ms, fail_at}. With none, the answer takes about 20 s.
func Handler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		req, err := parse(http.MaxBytesReader(w, r.Body, maxBody))
		if err != nil {
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(http.StatusBadRequest)
			_, _ = w.Write(errorBody("demo backend: " + err.Error()))
			return
		}
		w.Header().Set("Content-Type", "text/event-stream")
		_ = answer(r.Context(), w, req) // it fails only when the caller has gone
	})
}

func parse(body io.Reader) (request, error) {
	req := request{Tokens: -1, DelayMS: 100}
	data, err := io.ReadAll(body)
	if err != nil {
		return req, fmt.Errorf("reading the body (at most %d bytes): %w", maxBody, err)
	}
	if len(bytes.TrimSpace(data)) > 0 {
		if err := json.Unmarshal(data, &req); err != nil {
			return req, fmt.Errorf("the body must be JSON {prompt, tokens, delay_ms, fail_at}: %w", err)
		}
	}
	if req.Tokens == -1 {
		req.Tokens = len(words(req.Prompt))
	}
	switch {
	case req.Tokens < 0 || req.Tokens > maxTokens:
		return req, fmt.Errorf("tokens must be from 0 to %d", maxTokens)
	case req.DelayMS < 0 || req.DelayMS > maxDelayMS:
		return req, fmt.Errorf("delay_ms must be from 0 to %d", maxDelayMS)
	case req.FailAt != nil && *req.FailAt < 0:
		return req, errors.New("fail_at must not be negative")
	case req.Checkpoint != nil && req.Checkpoint.Next < 0:
		return req, errors.New("rejoinCheckpoint is not one of this backend's")
	}
	return req, nil
}

func words(prompt string) []string {
	if prompt = strings.TrimSpace(prompt); prompt == "" {
		return strings.Fields(text)
	}
	return strings.Fields(fmt.Sprintf("You asked: “%.*s” %s", maxPromptRunes, prompt, text))
}

func answer(ctx context.Context, w http.ResponseWriter, req request) error {
	send := func(name string, data []byte) error {
		_, err := w.Write(wire.AppendSSE(nil, nil, name, data))
		return err
	}
	first, failAt := 0, -1
	if req.Checkpoint != nil {
		first = req.Checkpoint.Next
	} else if req.FailAt != nil {
		failAt = *req.FailAt
	}
	all := words(req.Prompt)
	for i := first; i < req.Tokens; i++ {
		if i%checkpointEvery == 0 && (i > first || req.Checkpoint == nil) {
			if err := send(wire.CheckpointEvent, encode(checkpoint{Next: i})); err != nil {
				return err
			}
		}
		if i == failAt {
			return send("error", errorBody(fmt.Sprintf("The demo backend failed after %d tokens, as fail_at asked.", i)))
		}
		if err := send("", encode(map[string]string{"text": all[i%len(all)] + " "})); err != nil {
			return err
		}
		if err := wait(ctx, w, req.delayAfter(i+1)); err != nil {
			return err
		}
	}
	return nil
}

func (r request) delayAfter(tokens int) time.Duration {
	delay := time.Duration(r.DelayMS) * time.Millisecond
	switch {
	case tokens == r.Tokens:
		return 0
	case tokens%pauseEvery == 0:
		return delay * pauseLength
	default:
		return delay
	}
}

func wait(ctx context.Context, w http.ResponseWriter, delay time.Duration) error {
	if delay == 0 {
		return ctx.Err()
	}
	if err := http.NewResponseController(w).Flush(); err != nil {
		return err
	}
	select {
	case <-time.After(delay):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func errorBody(message string) []byte {
	return encode(map[string]map[string]string{"error": {"message": message}})
}

func encode(v any) []byte {
	data, _ := json.Marshal(v) // only strings and numbers are passed
	return data
}
