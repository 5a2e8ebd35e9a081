package main

import (
	"context"
	"errors"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
	"golang.org/x/sync/errgroup"
)

// What each kind of fault does.

func kill(ctx context.Context, t target, hold time.Duration) error {
	for _, p := range t.processes {
		p.Kill()
	}
	rig.Sleep(ctx, hold)
	var all errgroup.Group
	for _, p := range t.processes {
		all.Go(func() error { return revive(ctx, p) })
	}
	return all.Wait()
}

func pause(ctx context.Context, t target, hold time.Duration) error {
	t.processes[0].Pause()
	rig.Sleep(ctx, hold)
	t.processes[0].Resume()
	return nil
}

func restart(ctx context.Context, t target, _ time.Duration) error {
	if err := t.processes[0].Stop(ctx); err != nil {
		return err
	}
	return revive(ctx, t.processes[0])
}

func cut(ctx context.Context, t target, hold time.Duration) error {
	t.links.Cut()
	rig.Sleep(ctx, hold)
	t.links.Restore()
	return nil
}

// upgrade replaces the processes one by one, each after the load has run a while on the mix.
func upgrade(ctx context.Context, t target, _ time.Duration) error {
	for _, i := range t.random.Perm(len(t.processes)) {
		p := t.processes[i]
		if p.Path = t.sys.rig.Binaries.Rejoin; p.Path != t.sys.released {
			p.Args = append(p.Args, compactAfter...)
		}
		if err := restart(ctx, target{processes: []*rig.Process{p}}, 0); err != nil {
			return err
		}
		if err := t.load.flowing(ctx); err != nil {
			return err
		}
	}
	return nil
}

// failDisk fails a server's writes, and then restarts it as its supervisor would.
// With no other server to store, every process must have gone unready by then.
func failDisk(ctx context.Context, t target, hold time.Duration) error {
	restore, err := t.processes[0].FailWrites()
	if err != nil {
		return err
	}
	rig.Sleep(ctx, hold)
	restore()
	if len(t.sys.nats.Nodes) == 1 {
		if err := t.sys.allUnready(ctx); err != nil {
			return err
		}
	}
	rig.Sleep(ctx, hold)
	return kill(ctx, t, 0)
}

// cutPower kills all of NATS, and puts each stream back to an instant of its own, the same on every node.
func cutPower(ctx context.Context, t target, hold time.Duration) error {
	const instants = 4 // of which the last is the cut itself
	streams, err := t.sys.nats.Nodes[0].Streams(ctx, "REJOIN_")
	if err != nil {
		return err
	}
	chosen := make([][]rig.StreamInfo, instants)
	for _, stream := range streams {
		i := t.random.IntN(instants)
		chosen[i] = append(chosen[i], stream)
	}
	disks := rig.Flushed{}
	t.noted.Flushed = map[string]time.Time{}
	for i, streams := range chosen {
		at := time.Now() // before the pause, so whatever was seen by now is in the copy
		for _, p := range t.processes {
			p.Pause()
		}
		rig.Sleep(ctx, 50*time.Millisecond) // a signal is not instant
		for _, stream := range streams {
			if i == instants-1 {
				break
			}
			t.noted.Flushed[stream.Name] = at
			for _, node := range t.sys.nats.Nodes {
				for _, folder := range node.Folders(stream) {
					err = errors.Join(err, disks.Copy(folder, t.sys.rig.Dir))
				}
			}
		}
		if i < instants-1 {
			for _, p := range t.processes {
				p.Resume()
			}
			rig.Sleep(ctx, time.Duration(300+t.random.IntN(1200))*time.Millisecond)
		}
	}
	t.sys.nats.Kill()
	t.noted.Cut = time.Now()
	t.load.powerCuts.Add(1)
	if err = errors.Join(err, disks.PutBack()); err != nil {
		return err
	}
	return kill(ctx, t, hold)
}
