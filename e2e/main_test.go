// Package e2e tests the built programs from outside, as real processes on
// loopback. They are built with the race detector when the tests are, and a race
// in any of them fails its test. Pass -count=1: Go's test cache cannot see that
// these tests depend on the programs' source.
package e2e

import (
	"context"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// patience bounds every wait for a condition. No passing test comes near it.
const patience = 60 * time.Second

var binaries rig.Binaries

func TestMain(m *testing.M) {
	os.Exit(buildAndRun(m))
}

func buildAndRun(m *testing.M) int {
	dir, err := os.MkdirTemp("", "rejoin-e2e-")
	if err == nil {
		defer func() { _ = os.RemoveAll(dir) }()
		binaries, err = rig.Build(context.Background(), dir)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return m.Run()
}

// newRig returns a rig that ends with the test and shows its logs on failure.
func newRig(t *testing.T) *rig.Rig {
	t.Helper()
	r := rig.New(binaries, t.TempDir())
	t.Cleanup(func() {
		if err := r.Close(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			for _, p := range r.Processes() {
				t.Logf("the log of %s ends:\n%s", p.Name, p.LogTail(15))
			}
		}
	})
	return r
}

// eventually fails the test unless check comes to return nil.
func eventually(t *testing.T, check func() error) {
	t.Helper()
	if err := rig.Until(t.Context(), patience, check); err != nil {
		t.Fatal(err)
	}
}
