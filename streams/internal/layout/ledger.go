package layout

import (
	"context"
	"encoding/json"
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Each process counts what it stores and removes for whom, and now and then adds that to the one usage that all share.
const (
	// A process writes the usage once it has counted writeRatio times its size, or else after writeInterval.
	writeRatio    = 64
	writeInterval = 30 * time.Second
	// maxUnwritten bounds the entries that wait for that. Past it, new ones count only until the next reading.
	maxUnwritten = 1 << 14
	// ages is the most steps that the bytes of a retention are forgotten in.
	ages = 8
)

type ledger struct {
	mu               sync.Mutex
	fresh, unwritten map[entry]int64
	counted          int64 // since the last write, whether stored or removed
	// The shared usage with what is unwritten.
	tenants map[string]int64
	users   [2 * format.Row]int64

	syncing sync.Mutex
	shared  format.Usage
	seq     uint64
	size    int
	written time.Time
	synced  atomic.Pointer[time.Time] // when syncUsageSince last asked
}

type entry struct {
	tenant, user string
	at           int64
}

// lifetime is how long after its start a run's bytes usually leave the store.
func (s Settings) lifetime() time.Duration {
	if s.CompactAfter < s.Retention {
		return s.Retention + s.CompactAfter
	}
	return s.Retention + s.LongestRun
}

// Expire takes from a usage the runs that are past the retention.
func (s Settings) Expire(usage *format.Usage) { usage.Expire(time.Now().Add(-s.lifetime()).Unix()) }

// Count notes bytes that were stored for an account, or removed if they are negative.
func (s *Streams) Count(who format.Account, bytes int64) {
	if bytes == 0 || who.Since.IsZero() {
		return
	}
	step := int64(1) << bits.Len64(uint64(s.Settings().lifetime().Seconds())/ages) // so few changes of the settings change it
	e, l := entry{who.Tenant, who.User, who.Since.Unix()/step*step + step/2}, &s.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	l.counted += max(bytes, -bytes)
	if l.fresh[e] += bytes; len(l.fresh) >= maxUnwritten {
		l.fold()
	}
}

// lock locks the ledger, and brings its totals up to date. That is left until now because every append counts.
func (l *ledger) lock() {
	l.mu.Lock()
	l.fold()
}

func (l *ledger) fold() {
	for e, bytes := range l.fresh {
		if len(l.unwritten) < maxUnwritten || l.unwritten[e] != 0 {
			l.unwritten[e] += bytes
		}
		l.add(e, bytes)
	}
	if len(l.fresh) > 0 {
		l.fresh = map[entry]int64{}
	}
}

func (l *ledger) add(e entry, bytes int64) {
	l.tenants[e.tenant] += bytes
	for _, cell := range format.Cells(e.tenant, e.user) {
		l.users[cell] += bytes
	}
}

func (l *ledger) held(tenant string) int64 {
	l.lock()
	defer l.mu.Unlock()
	return l.tenants[tenant]
}

func (l *ledger) standing(who format.Account, more int64) fair.Standing {
	cells := format.Cells(who.Tenant, who.User)
	l.lock()
	defer l.mu.Unlock()
	user := max(min(l.users[cells[0]], l.users[cells[1]]), 0)
	tenant, named := l.tenants[who.Tenant]
	if tenant = max(tenant, 0); !named {
		tenant = user
	}
	st := fair.Standing{Tenant: tenant + more, User: min(user, tenant) + more}
	st.HeaviestUser = min(slices.Max(l.users[:format.Row]), slices.Max(l.users[format.Row:]), tenant)
	for _, held := range l.tenants {
		st.HeaviestTenant = max(st.HeaviestTenant, held)
	}
	return st
}

// Heaviest lists the tenants that have stored the most.
func (s *Streams) Heaviest() (shares []fair.Share) {
	s.ledger.lock()
	defer s.ledger.mu.Unlock()
	for name, held := range s.ledger.tenants {
		shares = append(shares, fair.Share{Tenant: name, Held: held})
	}
	return fair.Heaviest(shares)
}

// SyncUsage reads the shared usage, and adds this process's counts to it if that is due or it is the last time.
// If another process writes at the same moment, it tries once more.
func (s *Streams) SyncUsage(ctx context.Context, last bool) error {
	s.ledger.syncing.Lock()
	defer s.ledger.syncing.Unlock()
	err := s.trySyncUsage(ctx, last)
	if errors.Is(err, jet.ErrFenced) {
		err = s.trySyncUsage(ctx, last)
	}
	return err
}

func (s *Streams) trySyncUsage(ctx context.Context, last bool) error {
	l := &s.ledger
	msg, err := s.conn.Get(ctx, jet.Once, format.BlobStream, jet.Query{Last: format.UsageSubject, Large: true})
	if err != nil {
		return err
	}
	if msg == nil {
		msg = new(jet.Message)
	}
	if msg.Seq != l.seq || len(msg.Data) != l.size {
		l.shared, l.seq, l.size = format.Usage{}, msg.Seq, len(msg.Data)
		_ = json.Unmarshal(msg.Data, &l.shared) // counting begins again if it is damaged
	}
	s.Settings().Expire(&l.shared)
	if due := l.takeDue(last); due != nil {
		err = s.writeUsage(ctx, due)
	}
	if err == nil {
		l.total()
	}
	return err
}

// syncUsageSince keeps who holds what as fresh as how full the store is. Otherwise, when one user fills it
// within seconds, other processes would not know of that user yet, and would refuse their own heaviest.
func (s *Streams) syncUsageSince(ctx context.Context, since time.Time) {
	if synced := s.ledger.synced.Load(); synced != nil && synced.After(since) {
		return
	}
	select {
	case <-s.asking.DoChan("usage", func() (any, error) {
		began := time.Now()
		ctx, cancel := context.WithTimeout(s.conn.Context(), jet.TryTimeout)
		defer cancel()
		_ = s.SyncUsage(ctx, false) // else the figures that there are must do
		s.ledger.synced.Store(&began)
		return nil, nil
	}):
	case <-ctx.Done():
	}
}

func (l *ledger) takeDue(last bool) (due map[entry]int64) {
	l.lock()
	defer l.mu.Unlock()
	if len(l.unwritten) > 0 && (last || l.counted >= writeRatio*int64(l.size) || time.Since(l.written) > writeInterval) {
		due, l.unwritten = l.unwritten, map[entry]int64{}
	}
	return due
}

func (s *Streams) writeUsage(ctx context.Context, due map[entry]int64) error {
	l := &s.ledger
	for e, bytes := range due {
		l.shared.Add(e.tenant, e.user, e.at, bytes)
	}
	data := l.shared.Encode()
	seq, _, err := s.conn.PutAfter(ctx, jet.Briefly, jet.Fenced{
		Stream: format.BlobStream, Subject: format.UsageSubject, After: l.seq, Data: data,
	}, jet.Always("usage by="+format.WriterID()))
	l.mu.Lock()
	if err == nil {
		l.seq, l.size, l.written, l.counted = seq, len(data), time.Now(), 0
	} else if l.size = -1; errors.Is(err, jet.ErrFenced) || errors.Is(err, jet.ErrFull) { // after any other error it may be stored
		for e, bytes := range due {
			l.unwritten[e] += bytes
		}
	}
	l.mu.Unlock()
	if err == nil {
		_, _ = s.conn.Purge(ctx, jet.Once, format.BlobStream, format.UsageSubject, seq) // else the next write does
	}
	return err
}

func (l *ledger) total() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tenants, l.users = make(map[string]int64, len(l.shared.Tenants)), [len(l.users)]int64{}
	for name, ages := range l.shared.Tenants {
		l.tenants[name] = ages.Total()
	}
	for cell := range l.users {
		l.users[cell] = l.shared.Users[cell].Total()
	}
	for e, bytes := range l.unwritten {
		l.add(e, bytes)
	}
}

func (s *Streams) keepUsage() {
	for ctx := s.conn.Context(); jet.Sleep(ctx, watchInterval/2+rand.N(watchInterval/2)) == nil; {
		if s.conn.NC.IsConnected() {
			_ = s.SyncUsage(ctx, false) // the next try is soon
		}
	}
}
