package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// postAnywhere repeats a safe request on each gateway in turn, as a client behind
// a load balancer would, until one does not say to try again.
func postAnywhere(ctx context.Context, gateways []*rig.Server, path string, body any, headers ...string) error {
	for i := 0; ; i++ {
		err := gateways[i%len(gateways)].Post(ctx, path, body, nil, headers...)
		reply, answered := errors.AsType[rig.StatusError](err)
		if err == nil || answered && reply.Status != http.StatusServiceUnavailable || !rig.Sleep(ctx, 50*time.Millisecond) {
			return err
		}
	}
}

// countingRun does one whole run, pushed or proxied, with a reader, and fails on
// any gap, repeat, rewind or outcome but completed.
func countingRun(ctx context.Context, gateways []*rig.Server, id string, count counting, pushed bool) error {
	request := proxied(id, count)
	if pushed {
		request = rig.Object{"id": id}
	}
	if err := postAnywhere(ctx, gateways, "/v1/runs", request); err != nil {
		return err
	}
	parts, ctx := errgroup.WithContext(ctx)
	if pushed {
		parts.Go(func() error {
			for n := 1; n <= count.To && rig.Sleep(ctx, count.Pause); n++ {
				if err := postAnywhere(ctx, gateways, rig.RunPath(id)+"/events", strconv.Itoa(n), "Rejoin-Event-Index", strconv.Itoa(n-1)); err != nil {
					return err
				}
			}
			return postAnywhere(ctx, gateways, rig.RunPath(id)+"/end", rig.Object{})
		})
	}
	parts.Go(func() error {
		var seen transcript
		if err := seen.follow(ctx, id, gateways...); err != nil {
			return err
		}
		if err := seen.differsFrom(counted(count.To)...); err != nil {
			return fmt.Errorf("%w; the last was %s", err, seen[len(seen)-1].Data)
		}
		return nil
	})
	return parts.Wait()
}

func TestRollingRestartOfEveryProcessFailsNoRun(t *testing.T) {
	t.Parallel()
	const workers = 24
	s := newSite(t, 3, "--drain-spread", "500ms", "--max-attempts", "1")
	servers := []*rig.Server{s.gateway(), s.gateway(), s.producer(), s.producer()}
	orders := [][]*rig.Server{{servers[0], servers[1]}, {servers[1], servers[0]}}

	var stop atomic.Bool
	var completed atomic.Int64
	load, ctx := errgroup.WithContext(s.ctx)
	for worker := range workers {
		load.Go(func() error {
			// A third each: proxied, proxied with checkpoints, pushed.
			count := counting{To: 10 + worker, Pause: 100 * time.Millisecond}
			if worker%3 == 1 {
				count.SaveEvery = 4
			}
			for n := 0; !stop.Load(); n++ {
				id := fmt.Sprintf("w%d-%d", worker, n)
				if err := countingRun(ctx, orders[worker%2], id, count, worker%3 == 2); err != nil {
					return fmt.Errorf("run %s: %w", id, err)
				}
				completed.Add(1)
			}
			return nil
		})
	}
	progress := func() {
		goal := completed.Load() + 3
		eventually(t, func() error {
			if ctx.Err() != nil {
				s.check(load.Wait())
			}
			if completed.Load() < goal {
				return errors.New("runs have stopped completing")
			}
			return nil
		})
	}

	progress()
	for _, p := range s.Processes() {
		s.check(p.Stop(s.ctx))
		s.check(p.Start(s.ctx))
		progress()
	}
	stop.Store(true)
	s.check(load.Wait())
	t.Logf("%d runs completed across %d restarts", completed.Load(), len(s.Processes()))
}
