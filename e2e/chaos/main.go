// Command chaos runs rejoin under load, on a three-node NATS cluster and on one
// server, breaks every part of it in an order drawn from a seed, and checks that no
// event was lost, repeated or reordered and that every run ended once and truthfully.
//
//	make chaos ARGS='-seeds 1-20'
//
// Progress goes to stderr and a Markdown report to stdout. A seed that fails
// keeps its logs and histories. The method is in docs/failures.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const maxRuns, maxSeeds = 2000, 10_000

type options struct {
	runs     int
	overlap  bool
	keep     bool
	released string
	only     *regexp.Regexp
}

func main() {
	log.SetFlags(log.Ltime | log.Lmicroseconds)
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(1)
	}
}

func run() error {
	var opts options
	seeds := flag.String("seeds", "1", "a seed, or a range such as 1-20")
	flag.IntVar(&opts.runs, "runs", 200, "concurrent runs")
	flag.BoolVar(&opts.overlap, "overlap", false, "break NATS and rejoin at the same time: quicker and harsher, but a stall may then have two causes")
	flag.BoolVar(&opts.keep, "keep", false, "keep the logs of seeds that pass too")
	flag.StringVar(&opts.released, "released", "bin/rejoin-released", "the last release's binary, which the rolling upgrade starts from")
	binary := flag.String("rejoin", "", "test this binary instead of building one")
	flag.Func("faults", "only the faults whose names match this expression", func(text string) (err error) {
		opts.only, err = regexp.Compile(text)
		return err
	})
	opts.only = regexp.MustCompile("")
	flag.Parse()
	first, last, err := parseSeeds(*seeds)
	switch {
	case err != nil:
		return err
	case flag.NArg() > 0:
		return fmt.Errorf("unexpected argument %q; see -help", flag.Arg(0))
	case opts.runs < 1 || opts.runs > maxRuns:
		return fmt.Errorf("-runs must be from 1 to %d", maxRuns)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "rejoin-chaos-bin-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binaries, err := rig.Build(ctx, dir)
	if err != nil {
		return err
	}

	if *binary != "" {
		binaries.Rejoin = *binary
	}
	for _, path := range []*string{&binaries.Rejoin, &opts.released} {
		if *path, err = filepath.Abs(*path); err != nil {
			return err
		}
	}
	if _, err := os.Stat(opts.released); err != nil && opts.only.MatchString(upgradeName) {
		return fmt.Errorf("-released: %w; `make chaos` builds it", err)
	}

	var results []result
	var failures []error
	for seed := first; seed <= last && ctx.Err() == nil; seed++ {
		res := runSeed(ctx, binaries, seed, opts)
		results = append(results, res)
		if res.err != nil {
			failures = append(failures, fmt.Errorf("seed %d: %w", seed, res.err))
		}
	}
	fmt.Print(report(results))
	return errors.Join(append(failures, ctx.Err())...)
}

func parseSeeds(text string) (first, last uint64, err error) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, firstErr := strconv.ParseUint(from, 10, 32)
	last, lastErr := strconv.ParseUint(to, 10, 32)
	if firstErr != nil || lastErr != nil || last < first || last-first >= maxSeeds {
		return 0, 0, fmt.Errorf("-seeds %q: want a number, or a range of at most %d such as 1-20", text, maxSeeds)
	}
	return first, last, nil
}
