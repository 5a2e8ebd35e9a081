package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// An answer has from fewestTokens to mostTokens.
const fewestTokens, mostTokens = 50, 350

// chat is callers who each send a history, read the answer, and ask again.
type chat struct{ callers, requestSize int }

// ask sends a request, and checks each chunk of its answer. got hears of each one's delay: the first's counts from the request.
func (t *trial) ask(c *conn, request []byte, a *answer, got func(n int, delay time.Duration)) error {
	t.backend.answers.Store(a.run, a)
	asked := t.script.now()
	err := errors.Join(c.SetDeadline(time.Now().Add(patience)), c.send(t.proxyRequest(a.run)+"/chat/completions", jsonType, request))
	if err != nil {
		return err
	}
	status, length, err := c.head()
	if err != nil || status != http.StatusOK {
		_ = c.readBody(length) // only to explain the status
		return errors.Join(err, fmt.Errorf("status %d: %.300q", status, c.body))
	}
	var want []byte
	n, r := 0, newReader(t.script, a.run)
	r.onData = func(data []byte) error {
		if want = append(want[:0], "[DONE]"...); n < len(a.sent) {
			want = a.appendChunk(want[:0], n)
		}
		if !bytes.Equal(data, want) {
			return fmt.Errorf("run %d, chunk %d: %w: %.400q", a.run, n, errDamaged, data)
		}
		if n == 0 {
			got(n, t.script.now()-asked)
		} else if n < len(a.sent) {
			got(n, t.script.now()-time.Duration(a.sent[n].Load()))
		}
		n++
		return nil
	}
	if err := r.consume(c.stream(length)); err != nil {
		return err
	}
	if n != len(a.sent)+1 {
		return fmt.Errorf("run %d: %w: got %d of %d", a.run, errMissing, n, len(a.sent)+1)
	}
	_, err = c.line() // the blank line after the last chunk
	return err
}

func (t *trial) newAnswer(run int64, tokens int, gap time.Duration) *answer {
	return &answer{script: t.script, run: run, gap: gap, sent: make([]atomic.Int64, tokens)}
}

func (w chat) measure(ctx context.Context, t *trial) (result, error) {
	t.light = w.callers <= 100
	if err := t.start(ctx); err != nil {
		return nil, err
	}
	var (
		request     = t.script.history(w.requestSize)
		runs, count atomic.Int64
		measuring   atomic.Bool
		first, each histogram
	)
	got := func(n int, delay time.Duration) {
		switch count.Add(1); {
		case !measuring.Load():
		case n == 0:
			first.add(delay)
		default:
			each.add(delay)
		}
	}
	calling, stop := context.WithCancel(ctx)
	defer stop()
	callers, calling := errgroup.WithContext(calling)
	for caller := range w.callers {
		callers.Go(func() error {
			random := rand.New(rand.NewPCG(3, uint64(caller))) //nolint:gosec // Every system gets the same answers.
			rig.Sleep(calling, time.Duration(random.Int64N(int64(3*warmUp))))
			c, err := dial(calling, t.addr)
			for err == nil {
				tokens := fewestTokens + random.IntN(mostTokens-fewestTokens+1)
				err = t.ask(c, request, t.newAnswer(runs.Add(1), tokens, tokenGap), got)
				// Else an answer would begin in step with the one before.
				rig.Sleep(calling, time.Duration(random.Int64N(int64(tokenGap))))
			}
			if calling.Err() != nil && !faulty(err) {
				return nil
			}
			return err
		})
	}
	rig.Sleep(calling, 4*warmUp)
	profiled := t.profile(ctx, 2*t.length)
	from, fromErr := t.mark(count.Load)
	measuring.Store(true)
	rig.Sleep(calling, 2*t.length)
	measuring.Store(false)
	to, toErr := t.mark(count.Load)
	profileErr := profiled()
	stop()
	res := to.since(from)
	res[firstToken], res[firstToken99] = millis(first.quantile(0.5)), millis(first.quantile(0.99))
	res[eachToken], res[eachToken99] = millis(each.quantile(0.5)), millis(each.quantile(0.99))
	return res, errors.Join(callers.Wait(), fromErr, toErr, profileErr)
}

// measureCompacting adds the work that a process has once it has run for longer than --compact-after.
func (w chat) measureCompacting(ctx context.Context, t *trial) (result, error) {
	t.flags = []string{"--compact-after", "2s"}
	return w.measure(ctx, t)
}
