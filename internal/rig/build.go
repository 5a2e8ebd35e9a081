package rig

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
)

const module = "github.com/rejoin-stream/rejoin"

// Binaries are the paths of the programs under test.
type Binaries struct{ Rejoin, NATS string }

// Build compiles rejoin into dir and finds the nats-server that go.mod pins.
// The working directory must be inside the module.
func Build(ctx context.Context, dir string) (Binaries, error) {
	rejoin, err := BuildProgram(ctx, dir, "cmd/rejoin")
	if err != nil {
		return Binaries{}, err
	}
	nats, err := goCommand(ctx, "tool", "-n", "nats-server")
	return Binaries{Rejoin: rejoin, NATS: nats}, err
}

// BuildProgram compiles one of the module's main packages, such as
// "examples/agent", into dir. It uses the race detector if the caller was built
// with it.
func BuildProgram(ctx context.Context, dir, pkg string) (string, error) {
	path, err := filepath.Abs(filepath.Join(dir, filepath.Base(pkg)))
	if err != nil {
		return "", err
	}
	args := []string{"build", "-o", path, "-buildvcs=false", "-ldflags=-w"}
	if Race() {
		args = append(args, "-race")
	}
	_, err = goCommand(ctx, append(args, module+"/"+pkg)...)
	return path, err
}

// Race reports whether this program was built with the race detector.
func Race() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func goCommand(ctx context.Context, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("go %s: %w\n%s", strings.Join(args, " "), err, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}
