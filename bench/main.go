// Command bench measures rejoin and its peers with one load generator, on
// loopback, and checks every event that it reads. docs/performance.md gives the
// method. It needs Linux and must be run from inside the repository.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// bench holds the settings and what all trials share.
type bench struct {
	selected              []scenario
	repeats               int
	length, soakLength    time.Duration
	outDir, profileDir    string
	nchanModule, baseline string
	nginxWorkers          int

	root, workDir string
	binaries      rig.Binaries
	script        *script
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	b, err := parseFlags(os.Args[1:])
	if err == nil {
		err = b.run(ctx)
	}
	stop()
	if err != nil {
		progress("bench: %v", err)
		os.Exit(1)
	}
}

func progress(format string, args ...any) { _, _ = fmt.Fprintf(os.Stderr, format+"\n", args...) }

func parseFlags(args []string) (*bench, error) {
	var names []string
	for _, s := range scenarios() {
		names = append(names, s.name)
	}
	b, flags := &bench{}, flag.NewFlagSet("bench", flag.ExitOnError)
	scenarioList := flags.String("scenarios", "", "comma-separated, of "+strings.Join(names, ", ")+" (default all)")
	systemList := flags.String("systems", "", "comma-separated, of "+strings.Join(systems, ", ")+" (default all)")
	seconds := flags.Int("seconds", 5, "measured seconds in each trial, after one of warm-up")
	flags.IntVar(&b.repeats, "repeats", 3, "trials of each row")
	flags.DurationVar(&b.soakLength, "soak", 0, "run the soak for this long, such as 30m, and only the -scenarios named")
	flags.StringVar(&b.outDir, "out", "", "directory for results.md and chart.svg (default bin/bench-results)")
	flags.StringVar(&b.profileDir, "profile", "", "directory for CPU and heap profiles of rejoin")
	flags.StringVar(&b.nchanModule, "nchan-module", "/usr/lib/nginx/modules/ngx_nchan_module.so", "nchan's nginx module")
	flags.StringVar(&b.baseline, "baseline", "", "another build of rejoin, such as bin/rejoin-released, to take turns with this one")
	flags.IntVar(&b.nginxWorkers, "nginx-workers", 0, "nginx worker processes (default: one a core, or one under light load)")
	_ = flags.Parse(args) // exits on error
	switch {
	case flags.NArg() > 0:
		return nil, fmt.Errorf("unexpected argument %q; choose scenarios with -scenarios", flags.Arg(0))
	case *seconds < 1 || b.repeats < 1 || b.nginxWorkers < 0 || b.soakLength < 0:
		return nil, errors.New("-seconds, -repeats, -nginx-workers and -soak must be positive")
	}
	b.length = time.Duration(*seconds) * time.Second
	wanted, scenarioErr := choose("-scenarios", *scenarioList, names)
	wantedSystems, systemErr := choose("-systems", *systemList, systems)
	if b.soakLength > 0 && *scenarioList == "" {
		wanted = nil
	}
	for _, s := range scenarios() {
		s.rows = slices.DeleteFunc(s.rows, func(r row) bool { return !slices.Contains(wantedSystems, r.system) })
		for i, r := range slices.Backward(slices.Clone(s.rows)) {
			if r.baseline = true; b.baseline != "" && isRejoin(r.system) && r.variant != compacting && s.name != "retained" {
				s.rows = slices.Insert(s.rows, i+1, r)
			}
		}
		if slices.Contains(wanted, s.name) && len(s.rows) > 0 {
			b.selected = append(b.selected, s)
		}
	}
	if b.soakLength > 0 {
		b.selected = append(b.selected, soakScenario())
	}
	err := errors.Join(scenarioErr, systemErr)
	if err == nil && len(b.selected) == 0 {
		err = errors.New("none of those -scenarios measures any of those -systems")
	}
	return b, err
}

func choose(flagName, list string, known []string) ([]string, error) {
	if list == "" {
		return known, nil
	}
	chosen := strings.Split(list, ",")
	for _, name := range chosen {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("%s: %q is not one of %s", flagName, name, strings.Join(known, ", "))
		}
	}
	return chosen, nil
}

// prepare finds the repository, makes the directories and builds the servers.
func (b *bench) prepare(ctx context.Context) error {
	// Go raised its own limit on open files; setting it again passes it on to the peers.
	var files syscall.Rlimit
	if err := errors.Join(syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files), syscall.Setrlimit(syscall.RLIMIT_NOFILE, &files)); err != nil {
		return err
	}
	if files.Cur < 16000 {
		return fmt.Errorf("the limit on open files is %d; raise it to 16384 with ulimit -n", files.Cur)
	}
	root, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}").Output()
	if err != nil {
		return fmt.Errorf("run this from inside the repository: %w", err)
	}
	b.root, b.script = strings.TrimSpace(string(root)), newScript()
	b.outDir = cmp.Or(b.outDir, filepath.Join(b.root, "bin", "bench-results"))
	if err := errors.Join(os.MkdirAll(b.outDir, 0o750), os.MkdirAll(cmp.Or(b.profileDir, b.outDir), 0o750)); err != nil {
		return err
	}
	// Not the system's temporary directory, which may be in memory.
	if b.workDir, err = os.MkdirTemp(b.outDir, "work"); err != nil {
		return err
	}
	if b.workDir, err = filepath.Abs(b.workDir); err != nil {
		return err
	}
	for _, s := range b.selected {
		if slices.ContainsFunc(s.rows, func(r row) bool { return isRejoin(r.system) }) {
			if b.binaries, err = rig.Build(ctx, b.workDir); err == nil && b.baseline != "" {
				b.baseline, err = filepath.Abs(b.baseline)
			}
			break
		}
	}
	return err
}

func (b *bench) run(ctx context.Context) error {
	defer func() { _ = os.RemoveAll(b.workDir) }()
	if err := b.prepare(ctx); err != nil {
		return err
	}
	debug.SetGCPercent(400) // keep the generator's collections out of the latencies
	report := b.machine(ctx)
	var outcomes []outcome
	faults := 0
	for _, s := range b.selected {
		o := b.runScenario(ctx, s)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		outcomes, report, faults = append(outcomes, o), report+o.markdown(), faults+len(o.errors)
		// Written as it goes, so that an interrupted run keeps what it has.
		_, err := fmt.Fprint(os.Stdout, o.markdown())
		err = errors.Join(err, os.WriteFile(filepath.Join(b.outDir, "results.md"), []byte(report), 0o600),
			os.WriteFile(filepath.Join(b.outDir, "chart.svg"), []byte(chart(outcomes)), 0o600))
		if err != nil {
			return err
		}
	}
	progress("\nwrote results.md and chart.svg in %s", b.outDir)
	if faults > 0 {
		return fmt.Errorf("%d rows failed", faults)
	}
	return nil
}
