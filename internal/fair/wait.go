package fair

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// So many may wait, of one party and in all. A party's first has twice the room in all.
const maxLine, maxWaiting = 256, 2048

type waiter struct {
	hold   *Hold
	n      int64
	since  time.Time
	served chan struct{}
}

// Wait is Resize, but waits for room for up to longest. Those who hold the least are
// served first, and of one party those who have wanted it since the earliest time.
func (h *Hold) Wait(ctx context.Context, n int64, since time.Time, longest time.Duration) error {
	if n == h.size {
		return nil
	}
	p := h.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	err, line := p.resize(h, n), p.lines[h.who]
	if err == nil || len(line) >= maxLine || p.waiting >= maxWaiting && len(line) > 0 || p.waiting >= 2*maxWaiting {
		return err
	}
	w := &waiter{h, n, since, make(chan struct{})}
	place, _ := slices.BinarySearchFunc(line, since, func(w *waiter, t time.Time) int { return cmp.Or(w.since.Compare(t), -1) })
	p.lines[h.who] = slices.Insert(line, place, w)
	p.waiting++

	p.mu.Unlock()
	select {
	case <-w.served:
	case <-ctx.Done():
	case <-time.After(longest):
	}
	p.mu.Lock()
	if !p.leave(w) {
		return nil
	}
	p.serve() // it may have held others up
	return err
}

// Crowded reports whether anyone is waiting.
func (p *Pool) Crowded() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.waiting > 0
}

// leave reports whether the waiter was still in its line.
func (p *Pool) leave(w *waiter) bool {
	who := w.hold.who
	i := slices.Index(p.lines[who], w)
	if i < 0 {
		return false
	}
	if p.lines[who] = slices.Delete(p.lines[who], i, i+1); len(p.lines[who]) == 0 {
		delete(p.lines, who)
	}
	p.waiting--
	return true
}

// outranked reports whether someone waits who would hold less. Otherwise a heavy party's small needs would keep a light one's larger need from ever fitting.
func (p *Pool) outranked(who Party, more int64) bool {
	if p.waiting == 0 {
		return false
	}
	for other, line := range p.lines {
		wants := p.more(line[0].hold, line[0].n)
		if other != who && p.users[other]+wants < p.users[who]+more && (other.Tenant == who.Tenant || p.tenants[other.Tenant].held <= p.tenants[who.Tenant].held) {
			return true
		}
	}
	return false
}

// serve gives what is free to those who wait.
func (p *Pool) serve() {
	for p.waiting > 0 {
		var next *waiter
		for who, line := range p.lines {
			if w := line[0]; (next == nil || p.before(w, next)) && p.fits(who, p.more(w.hold, w.n)) {
				next = w
			}
		}
		if next == nil || p.outranked(next.hold.who, p.more(next.hold, next.n)) {
			return
		}
		p.leave(next)
		p.add(next.hold, next.n)
		close(next.served)
	}
}

func (p *Pool) before(a, b *waiter) bool {
	x, y := a.hold.who, b.hold.who
	return cmp.Or(
		cmp.Compare(p.tenants[x.Tenant].held, p.tenants[y.Tenant].held),
		cmp.Compare(p.users[x]+p.more(a.hold, a.n), p.users[y]+p.more(b.hold, b.n)),
		cmp.Compare(len(p.lines[x]), len(p.lines[y])), // in a small pool, even a party with a backlog may hold nothing
		a.since.Compare(b.since),
	) < 0
}
