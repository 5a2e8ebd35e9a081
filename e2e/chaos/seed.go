package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// result is everything that one seed recorded.
type result struct {
	seed      uint64
	took      time.Duration
	faults    []fault
	histories []*history
	compacted int
	err       error
}

func runSeed(ctx context.Context, binaries rig.Binaries, seed uint64, opts options) result {
	res, began := result{seed: seed}, time.Now()
	dir, err := os.MkdirTemp("", fmt.Sprintf("rejoin-chaos-%d-", seed))
	if err != nil {
		res.err = err
		return res
	}
	log.Printf("seed %d: starting in %s", seed, dir)
	for _, nodes := range []int{3, 1} {
		var part result
		r := rig.New(binaries, filepath.Join(dir, fmt.Sprint("nats-", nodes)))
		err := part.exercise(ctx, r, seed, nodes, opts)
		err = errors.Join(err, r.Close())
		if ctx.Err() == nil {
			err = errors.Join(err, part.judge(r.Dir))
		}
		res.faults, res.histories = append(res.faults, part.faults...), append(res.histories, part.histories...)
		res.compacted += part.compacted
		res.err = errors.Join(res.err, err, ctx.Err()) // an interrupted seed proves nothing
	}
	res.took = time.Since(began)

	switch {
	case res.err != nil:
		res.err = fmt.Errorf("%w\nlogs, stores and histories are in %s", res.err, dir)
		log.Printf("seed %d: FAILED", seed)
	case opts.keep:
		log.Printf("seed %d: passed; its files are kept", seed)
	default:
		log.Printf("seed %d: passed", seed)
		res.err = os.RemoveAll(dir)
	}
	return res
}

func (res *result) exercise(ctx context.Context, r *rig.Rig, seed uint64, nodes int, opts options) error {
	if err := os.Mkdir(r.Dir, 0o700); err != nil {
		return err
	}
	kinds := slices.DeleteFunc(faultKinds(), func(k faultKind) bool { return (k.part == theServer) != (nodes == 1) || !opts.only.MatchString(k.name) })
	if len(kinds) == 0 {
		return nil
	}
	binary := r.Binaries.Rejoin
	if kinds[0].name == upgradeName {
		binary = opts.released
	}
	l := newLoad(seed)
	b, err := startBackend(r, l)
	if err != nil {
		return err
	}
	sys, err := startSystem(ctx, r, nodes, binary, opts.released, b)
	if err != nil {
		return err
	}
	l.start(ctx, sys.clients(), opts.runs)
	if err = l.flowing(ctx); err == nil {
		res.faults, err = inflictAll(ctx, sys, l, kinds, opts.overlap)
	}
	log.Printf("seed %d: finishing the last runs", seed)
	res.histories = l.finish(ctx, res.faults)
	var counting error
	res.compacted, counting = sys.compacted(ctx)
	return errors.Join(err, counting, sys.allRunning())
}

// judge checks every history, and saves the faults and the bad histories in dir.
func (res *result) judge(dir string) error {
	const shown = 20
	var found []string
	bad := map[string]*history{}
	for _, h := range res.histories {
		for _, v := range check(h, res.faults) {
			found, bad[h.ID] = append(found, fmt.Sprintf("run %s (%s): %s: %s", h.ID, h.Plan.Source, v.kind, v.detail)), h
		}
	}
	evidence, err := json.MarshalIndent(map[string]any{"violations": found, "faults": res.faults, "runs": bad}, "", " ")
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, "history.json"), evidence, 0o600)
	}
	if len(found) > 0 {
		err = errors.Join(err, fmt.Errorf("%d violations in %d runs:\n%s", len(found), len(bad), strings.Join(found[:min(shown, len(found))], "\n")))
	}
	return err
}
