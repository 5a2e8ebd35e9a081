package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const (
	soakRuns    = 20 // live at any time
	soakEvents  = 100
	soakGap     = 40 * time.Millisecond
	soakSamples = 40
)

// soak keeps runs starting, resuming and ending, and samples what could leak.
// Runs are kept so briefly that as many expire as begin. NATS runs apart, to tell its memory from rejoin's.
func soak(ctx context.Context, t *trial) (result, error) {
	args, err := t.startNATS(ctx, 1)
	if err != nil {
		return nil, err
	}
	t.flags = []string{"--retention", "3m", "--max-run-time", "1m", "--compact-after", "30s"}
	if err := t.startRejoin(ctx, "serve", args...); err != nil {
		return nil, err
	}
	var next atomic.Int64
	var samples []result
	sampled := make(chan struct{})
	group, running := errgroup.WithContext(ctx)
	for worker := range soakRuns {
		group.Go(func() error {
			rig.Sleep(running, soakEvents*soakGap*time.Duration(worker)/soakRuns)
			for !closed(sampled) {
				if err := t.churn(running, next.Add(1), worker); err != nil {
					return err
				}
			}
			return nil
		})
	}
	group.Go(func() error {
		defer close(sampled)
		for len(samples) < soakSamples && rig.Sleep(running, t.soakLength/soakSamples) {
			sample, err := t.sample(running)
			if err != nil {
				return err
			}
			samples = append(samples, sample)
			progress("soak %d/%d: %s", len(samples), soakSamples, sample)
		}
		return t.profile(running, t.length)()
	})
	if err := errors.Join(group.Wait(), ctx.Err()); err != nil {
		return nil, err
	}
	// The first quarter is left out: caches and pools are still filling.
	early, res := medians(samples[soakSamples/4:soakSamples/2]), medians(samples[soakSamples*3/4:])
	for figure, value := range early {
		res[figure.early()] = value
	}
	res[runsDone] = float64(next.Load())
	return res, nil
}

// churn does one run, pushed or proxied, with a reader that hangs up and comes
// back late. Of every ten runs two are cancelled and two deleted afterwards.
func (t *trial) churn(ctx context.Context, run int64, thread int) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	w, err := t.openChurn(ctx, run, thread)
	if err != nil {
		return err
	}
	end := w.finish
	if run%10 < 2 {
		end = func() error { return t.server.Post(ctx, runPath(run)+"/cancel", nil, nil) }
	}
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error {
		if err := pace(w, t.script.now(), soakGap, soakEvents, running.Done()); err != nil {
			return err
		}
		if err := t.awaitStored(running, run, soakEvents); err != nil {
			return err
		}
		return end()
	})
	group.Go(func() error {
		r := newReader(t.script, run)
		r.stopAt(1 + run%(soakEvents-1))
		if err := r.follow(running, t.addr, t.readRequest(run)); err != nil {
			return err
		}
		rig.Sleep(running, 5*soakGap)
		r.onEvent = nil
		for !r.ended {
			if err := r.follow(running, t.addr, t.readRequest(run)); err != nil {
				return err
			}
		}
		return r.complete(soakEvents)
	})
	if err := group.Wait(); err != nil || run%10 < 8 {
		return err
	}
	_, err = callOnce(ctx, t.addr, "DELETE "+runPath(run), nil)
	return err
}

// openChurn returns a writer whose finish completes the run.
func (t *trial) openChurn(ctx context.Context, run int64, thread int) (*writer, error) {
	start := rig.Object{"id": fmt.Sprint("r", run), "thread": fmt.Sprint("t", thread)}
	fromBackend := run%2 == 0
	if fromBackend {
		start["backend"], start["path"], start["body"] = "bench", fmt.Sprint("/", run), rig.Object{"history": string(t.script.history(20_000))}
	}
	if err := t.server.Post(ctx, "/v1/runs", start, nil); err != nil {
		return nil, err
	}
	if fromBackend {
		return t.backend.await(ctx, run)
	}
	return openWriter(ctx, t.script, run, t.addr, runPath(run)+"/events?end=true", viaUpload)
}

func (t *trial) sample(ctx context.Context) (result, error) {
	// Asking for this profile collects garbage, which leaves the live heap.
	_, gcErr := t.metrics.Do(ctx, http.MethodGet, "/debug/pprof/heap?gc=1", nil)
	heapBytes, heapErr := t.metrics.Metric(ctx, "go_memstats_heap_alloc_bytes")
	routines, routinesErr := t.metrics.Metric(ctx, "go_goroutines")
	var server struct {
		Subscriptions float64 `json:"subscriptions"`
		Consumers     float64 `json:"consumers"`
		Memory        float64 `json:"mem"`
	}
	monitor := t.nats.Nodes[0].Monitor
	natsErr := errors.Join(monitor.Get(ctx, "/varz", &server), monitor.Get(ctx, "/jsz", &server))
	size, sizeErr := treeSize(t.nats.Nodes[0].Dir)
	return result{
		disk: float64(size) / (1 << 20), heap: heapBytes / (1 << 20), goroutines: routines,
		consumers: server.Consumers, subscriptions: server.Subscriptions, natsMemory: server.Memory / (1 << 20),
	}, errors.Join(gcErr, heapErr, routinesErr, natsErr, sizeErr)
}
