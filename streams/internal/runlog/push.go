package runlog

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// AnyIndex pushes events after whatever the run has.
const AnyIndex = -1

// push is what a writer needs to share its run with other pushes, on any gateway.
type push struct {
	writer  *Writer
	scope   format.Scope
	indexed bool
	skip    uint64 // events to come that are stored already
	next    uint64 // the index of the next event to store
	// unproven is set while the head is only remembered from an earlier push.
	unproven atomic.Bool
}

// Push opens a pushed run for writing after index events. With [format.ErrEnded] it returns the run too.
func (l *Log) Push(ctx context.Context, scope format.Scope, id string, index int64) (*Writer, *format.Run, error) {
	if err := format.CheckID("run id", id); err != nil {
		return nil, nil, err
	}
	r := l.Ref(scope.Tenant, id)
	p := &push{scope: scope, indexed: index >= 0}
	// A remembered head saves two lookups a push. If it is stale, the append is fenced and starts over.
	a, remembered := l.borrow(r)
	p.unproven.Store(remembered && format.Sees(scope, a.run.Owner) && (index < 0 || index == a.run.Events))
	if !p.unproven.Load() {
		var run *format.Snapshot
		err := l.confirmed(ctx, r, func() (err error) {
			if run, _, err = l.Load(ctx, scope, r); err != nil {
				return err
			}
			return pushable(run, index)
		})
		if err != nil {
			if remembered {
				a.busy.Store(false)
			}
			return nil, run.Public(), err
		}
		if run = run.Bare(); remembered && a.run.Last.State.Start == run.Last.State.Start {
			a.run = run
		} else {
			a = l.newAppender(run, jet.Briefly)
			a.busy.Store(true)
			l.pushed.Add(r.Key, a)
		}
	}
	if p.next = uint64(a.run.Events); p.indexed {
		p.skip = p.next - uint64(index)
	}
	l.WatchReaders(a.run, false)
	w := l.newWriter(a, a.run.Limits)
	w.role, p.writer = p, w
	return w, w.Run(), nil
}

func pushable(run *format.Snapshot, index int64) error {
	switch {
	case !run.Pushed():
		return fmt.Errorf("%w: a producer writes run %q; to push events, start a run with no backend or task", format.ErrWrongState, run.ID)
	case run.End != nil:
		return endedError(*run.End)
	case index > run.Events:
		return fmt.Errorf("%w: run %q has %d events and this push starts after %d; send again from %d", format.ErrEventGap, run.ID, run.Events, index, run.Events)
	}
	return nil
}

// borrow takes the appender that an earlier push left, if no other push has it.
func (l *Log) borrow(r format.Ref) (*appender, bool) {
	a, ok := l.pushed.Get(r.Key)
	return a, ok && a.busy.CompareAndSwap(false, true)
}

func (p *push) confirm() error {
	if !p.unproven.Load() {
		return nil
	}
	return p.writer.exclusive(func(a *appender) error { return p.rebaseFor(p.writer.life, a, p.next) })
}

func (p *push) settle(ctx context.Context, run *format.Snapshot) { p.writer.log.OnEnd(ctx, run) }

func (p *push) leave(a *appender, sound bool) {
	if sound && a.run.End == nil {
		a.busy.Store(false)
		return
	}
	a.log.pushed.Remove(a.run.Ref.Key)
}

func (p *push) repeats() bool {
	if p.skip == 0 {
		return false
	}
	p.skip--
	return true
}

// store appends a batch after whatever other pushes have stored meanwhile.
func (p *push) store(ctx context.Context, a *appender, b *batch) error {
	end := p.next + b.count
	for {
		if have := uint64(a.run.Events); p.indexed {
			if have < p.next {
				return pushable(a.run, int64(p.next))
			}
			b.dropFirst(b.count - (end - min(have, end)))
		}
		var err error
		if b.count > 0 && a.run.End != nil {
			err = endedError(*a.run.End)
		} else if b.count > 0 {
			err = a.appendEvents(ctx, b)
		}
		if !errors.Is(err, jet.ErrFenced) {
			p.next = end
			p.unproven.Store(false)
			return err
		}
		if err := p.rebaseFor(ctx, a, end); err != nil {
			return err
		}
	}
}

// rebaseFor is rebase for a push that brings the events before index end. A run that has ended may hold them all.
func (p *push) rebaseFor(ctx context.Context, a *appender, end uint64) error {
	err := p.rebase(ctx, a)
	if errors.Is(err, format.ErrEnded) && p.indexed && uint64(a.run.Events) >= end {
		return nil
	}
	return err
}

func (p *push) rebase(ctx context.Context, a *appender) error {
	run, err := a.log.refresh(ctx, jet.Briefly, a.run)
	if errors.Is(err, format.ErrNotFound) && p.unproven.Load() { // the id may be a new run's by now
		a.packer.discard()
		run, _, err = a.log.Load(ctx, p.scope, a.run.Ref)
	}
	if err != nil {
		return err
	}
	if run.Events < a.run.Events && p.indexed { // from a former leader, or events were lost with a disk
		return fmt.Errorf("%w: the run's head moved back; push again", jet.ErrUnavailable)
	}
	a.run = run.Bare()
	p.unproven.Store(false)
	return pushable(run, AnyIndex)
}

func (b *batch) dropFirst(n uint64) {
	var event format.Event
	for range n {
		b.packed, _ = format.Unpack(b.packed, &event)
		b.count, b.size = b.count-1, b.size-format.EventSize(event)
	}
}
