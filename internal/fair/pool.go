package fair

import (
	"errors"
	"fmt"
	"sync"
)

// ErrBusy is a pool's refusal.
var ErrBusy = errors.New("in use")

// Pool is something that one process has a fixed amount of. It is safe for concurrent use.
type Pool struct {
	name                   string
	most, reserve, largest int64

	mu       sync.Mutex
	used     int64
	users    map[Party]int64
	tenants  map[string]tenant
	heaviest string
	sole     *string // the only tenant that has come, while the pool is not shared
	shared   bool
	lines    map[Party][]*waiter
	waiting  int
}

// The heaviest are those last seen to be so. If one has let go since, the next is found as soon as it asks for anything.
type tenant struct {
	held     int64
	heaviest string
}

// NewPool returns a pool of things that are taken one at a time. name is for refusals: "NAME is in use".
func NewPool(name string, most int) *Pool {
	// Two leave one for the heaviest tenant's other users, and one for other tenants.
	reserve := max(most/8, min(most/4, 2), min(most/2, 1))
	return newPool(name, int64(most), int64(reserve), 1)
}

func newPool(name string, most, reserve, largest int64) *Pool {
	return &Pool{
		name: name, most: most, reserve: reserve, largest: largest,
		users: map[Party]int64{}, tenants: map[string]tenant{}, lines: map[Party][]*waiter{},
	}
}

// Share has the pool keep its reserve from now on. It also does so once a user or a second tenant has come.
func (p *Pool) Share() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.shared = true
}

// Most is the pool's size.
func (p *Pool) Most() int64 { return p.most }

// Used is how much of it is held.
func (p *Pool) Used() int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used
}

// Heaviest lists the tenants that hold the most.
func (p *Pool) Heaviest() (shares []Share) {
	p.mu.Lock()
	for name, t := range p.tenants {
		shares = append(shares, Share{name, t.held})
	}
	p.mu.Unlock()
	return Heaviest(shares)
}

// Hold is a part of a pool that one party has. It is for one goroutine at a time, and must not be copied once used.
type Hold struct {
	pool *Pool
	who  Party
	size int64
}

// Hold returns a hold of nothing.
func (p *Pool) Hold(who Party) Hold { return Hold{pool: p, who: who} }

// Size is what is held.
func (h *Hold) Size() int64 { return h.size }

// Resize holds n from now on, or fails with [ErrBusy] and changes nothing. Holding less always succeeds.
func (h *Hold) Resize(n int64) error {
	if n == h.size {
		return nil
	}
	h.pool.mu.Lock()
	defer h.pool.mu.Unlock()
	return h.pool.resize(h, n)
}

// Force is Resize for what is in use already, whether there is room or not.
func (h *Hold) Force(n int64) {
	if n != h.size {
		h.pool.mu.Lock()
		defer h.pool.mu.Unlock()
		h.pool.set(h, n)
	}
}

// Release holds nothing from now on.
func (h *Hold) Release() { h.Force(0) }

func (p *Pool) resize(h *Hold, n int64) error {
	if more := p.more(h, n); more > 0 && (!p.fits(h.who, more) || p.outranked(h.who, more)) {
		return p.refusal(h.who, more)
	}
	p.set(h, n)
	return nil
}

// more is what a hold must gain to come to n. The largest count as less than they are, or they would never fit.
func (p *Pool) more(h *Hold, n int64) int64 { return min(n, p.largest) - min(h.size, p.largest) }

func (p *Pool) fits(who Party, more int64) bool {
	if p.sole == nil {
		p.sole = new(who.Tenant)
	}
	if p.shared = p.shared || who.User != "" || who.Tenant != *p.sole; !p.shared {
		return p.used+more <= p.most
	}
	open := p.most - p.reserve
	return p.used+more <= open || p.used+more <= p.standing(who, more).Limit(open, p.most)
}

func (p *Pool) standing(who Party, more int64) Standing {
	p.rank(who)
	t := p.tenants[who.Tenant]
	return Standing{t.held + more, p.tenants[p.heaviest].held, p.users[who] + more, p.users[Party{who.Tenant, t.heaviest}]}
}

func (p *Pool) rank(who Party) {
	t := p.tenants[who.Tenant]
	if t.heaviest != who.User && p.users[who] > p.users[Party{who.Tenant, t.heaviest}] {
		p.tenants[who.Tenant] = tenant{t.held, who.User}
	}
	if p.heaviest != who.Tenant && t.held > p.tenants[p.heaviest].held {
		p.heaviest = who.Tenant
	}
}

func (p *Pool) refusal(who Party, more int64) error {
	return fmt.Errorf("%s is %w, and %s", p.name, ErrBusy, p.standing(who, more).Cause(who))
}

func (p *Pool) set(h *Hold, n int64) {
	more := p.more(h, n)
	if p.add(h, n); more < 0 {
		p.serve()
	}
}

func (p *Pool) add(h *Hold, n int64) {
	more, t := p.more(h, n), p.tenants[h.who.Tenant]
	h.size, p.used, t.held = n, p.used+more, t.held+more
	if p.tenants[h.who.Tenant] = t; t.held == 0 {
		delete(p.tenants, h.who.Tenant)
	}
	if p.users[h.who] += more; p.users[h.who] == 0 {
		delete(p.users, h.who)
	}
	if more > 0 {
		p.rank(h.who)
	}
}
