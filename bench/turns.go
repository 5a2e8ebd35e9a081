package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// runScenario takes the rows in turn, so that a noisy minute falls on all alike.
func (b *bench) runScenario(ctx context.Context, s scenario) outcome {
	o := outcome{scenario: s, results: map[string][]result{}, errors: map[string]error{}}
	for repeat := 0; repeat < b.repeats && (repeat == 0 || !s.once); repeat++ {
		inTurns(s.rows, func(r row, pass func()) {
			label, begin := r.label(), time.Now()
			if o.errors[label] != nil || ctx.Err() != nil {
				return
			}
			res, err := b.runTrial(ctx, fmt.Sprintf("%s %s %d", s.name, label, repeat+1), r, pass)
			if err != nil {
				o.errors[label] = err
				progress("%s: %s FAILED: %v", s.name, label, err)
				return
			}
			o.results[label] = append(o.results[label], res)
			progress("%s: %s (%.0f s): %s", s.name, label, time.Since(begin).Seconds(), res)
		})
	}
	return o
}

// inTurns does one row at a time, and goes on to the next whenever one passes or returns.
func inTurns(rows []row, do func(r row, pass func())) {
	type turn func() (_ struct{}, more bool)
	var turns []turn
	for _, r := range rows {
		next, stop := iter.Pull(func(yield func(struct{}) bool) { do(r, func() { yield(struct{}{}) }) })
		defer stop()
		turns = append(turns, next)
	}
	for len(turns) > 0 {
		next := turns[0]
		turns = turns[1:]
		if _, more := next(); more {
			turns = append(turns, next)
		}
	}
}

var separators = regexp.MustCompile(`[^a-z0-9]+`)

func (b *bench) runTrial(ctx context.Context, name string, r row, pass func()) (res result, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	name = separators.ReplaceAllString(strings.ToLower(strings.ReplaceAll(name, ",", "")), "-")
	t := &trial{bench: b, name: name, system: r.system, pass: pass, rig: rig.New(b.binaries, filepath.Join(b.workDir, name))}
	if r.baseline {
		t.binary, t.rig.Binaries.Rejoin = b.baseline, b.baseline
	}
	if err := os.Mkdir(t.rig.Dir, 0o700); err != nil {
		return nil, err
	}
	if t.backend, err = startBackend(ctx, b.script); err != nil {
		return nil, err
	}
	runtime.GC()
	if res, err = r.measure(ctx, t); err != nil {
		for _, p := range t.rig.Processes() {
			err = fmt.Errorf("%w\n-- %s:\n%s", err, p.Name, p.LogTail(5))
		}
	}
	return res, errors.Join(err, t.close(ctx))
}
