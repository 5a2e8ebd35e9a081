// Package rig runs real rejoin and nats-server processes on loopback for the
// end-to-end tests, the fault harness and the benchmarks.
//
// It knows rejoin only from outside and imports none of its packages, so a
// mistake in the product cannot hide behind the same mistake here. It signals
// only processes that it started; on Linux they also die with their parent.
package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"
)

// startTimeout is generous because tests share busy machines.
const startTimeout = time.Minute

// Rig owns a set of processes, ports and links. It is safe for concurrent use.
type Rig struct {
	// Dir holds each process's log, NAME.log, and working directory, NAME/.
	Dir      string
	Binaries Binaries

	mu        sync.Mutex
	processes []*Process
	cleanups  []func()
	closed    bool
}

// New returns a rig that keeps its files in dir, which the caller removes.
func New(binaries Binaries, dir string) *Rig {
	return &Rig{Dir: dir, Binaries: binaries}
}

// Processes returns every process made so far, running or not.
func (r *Rig) Processes() []*Process {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.processes)
}

// Close kills what is still running. It returns an error for each process whose
// log holds a data race report or a crash.
func (r *Rig) Close() error {
	r.mu.Lock()
	processes, cleanups := r.processes, r.cleanups
	r.cleanups, r.closed = nil, true
	r.mu.Unlock()

	var errs []error
	for _, p := range slices.Backward(processes) {
		p.Kill()
		errs = append(errs, p.crashReport())
	}
	for _, cleanup := range slices.Backward(cleanups) {
		cleanup()
	}
	return errors.Join(errs...)
}

func (r *Rig) onClose(cleanup func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cleanups = append(r.cleanups, cleanup)
}

// Until calls check until it returns nil. When the time is up it returns
// check's last error.
func Until(ctx context.Context, limit time.Duration, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		if errors.Is(err, os.ErrProcessDone) {
			return err
		}
		if !Sleep(ctx, pause) {
			return fmt.Errorf("gave up waiting (limit %s): %w", limit, err)
		}
	}
}

// Sleep waits for d and reports whether ctx lasted that long.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
