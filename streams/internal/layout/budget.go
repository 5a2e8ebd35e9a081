package layout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Level is how full the store may be for one kind of write: Open for anyone, and
// up to Most for those who have stored little. The rest is for ends, which are never refused.
type Level struct{ Open, Most float64 }

// The heaviest user's events stop well short of where its tenant's other users can still start runs.
func Starts() Level { return Level{StartsBelow, 0.98} }
func Events() Level { return Level{0.89, 0.98} }

const (
	StartsBelow = 0.85
	// A copy in the archive soon frees far more than it takes.
	CopiesBelow = 0.99
)

func (l Level) at(st fair.Standing) float64 { return l.Open + (l.Most-l.Open)*st.Lightness() }

const (
	// sharers is how many processes can write flat out into the last of the room without passing it.
	sharers = 8
	// refusalAge is how long a refusal is repeated without asking NATS again.
	refusalAge = 100 * time.Millisecond
)

// Usage is how many bytes a store holds, against each limit that it has.
type Usage []Limit

// Limit is the whole budget, or the limit of one stream.
type Limit struct {
	Name       string
	Used, Most int64
}

// Measure adds up a store's streams. Some may be nil.
func Measure(infos []*jetstream.StreamInfo, maxStore int64) Usage {
	usage := Usage{{Name: "the store", Most: maxStore}}
	for _, info := range infos {
		if info == nil {
			continue
		}
		usage[0].Used += int64(info.State.Bytes)
		if c := info.Config; c.MaxBytes > 0 && c.Discard == jetstream.DiscardNew {
			usage = append(usage, Limit{c.Name, int64(info.State.Bytes), c.MaxBytes})
		}
	}
	return usage
}

// Fill is how much of the limit is used, from 0.
func (l Limit) Fill() float64 { return float64(l.Used) / float64(max(l.Most, 1)) }

func (l Limit) String() string {
	return fmt.Sprintf("%s holds %s of %s", l.Name, humanize.IBytes(uint64(l.Used)), humanize.IBytes(uint64(max(l.Most, 0))))
}

// Fullest is the limit that is most used.
func (u Usage) Fullest() Limit {
	return slices.MaxFunc(u, func(a, b Limit) int { return cmp.Compare(a.Fill(), b.Fill()) })
}

// Fill is that of the fullest limit.
func (u Usage) Fill() float64 { return u.Fullest().Fill() }

// room is what may be added to a stream before the store, or that stream, is as full as level.
func (u Usage) room(stream string, level float64) int64 {
	room := int64(math.MaxInt64)
	for i, limit := range u {
		if i == 0 || limit.Name == stream {
			room = min(room, int64(level*float64(limit.Most))-limit.Used)
		}
	}
	return room
}

// Admit is Spend for a run's own messages, which count against its tenant and user.
func (s *Streams) Admit(ctx context.Context, stream string, level Level, who format.Account, size int) error {
	need, party := int64(size+format.MessageOverhead), fair.Party{Tenant: who.Tenant, User: who.User}
	if most := float64(who.Cap); most > 0 && float64(s.ledger.held(who.Tenant)+need) > level.Open*most {
		st := s.ledger.standing(who, need)
		if st.HeaviestTenant = 0; float64(st.Tenant) > level.at(st)*most {
			return fmt.Errorf("%w: this tenant is near its cap of %s (--tenant-max-store), and %s; delete runs", jet.ErrFull, humanize.IBytes(uint64(who.Cap)), st.Cause(party))
		}
	}
	if v := s.survey.Load(); v.take(need, v.usage.room(stream, level.Open)/sharers) {
		return nil
	}
	for last := false; ; last = true {
		v := s.survey.Load()
		s.syncUsageSince(ctx, v.at)
		st := s.ledger.standing(who, need)
		if err := s.Spend(ctx, stream, level.at(st), size); !errors.Is(err, jet.ErrFull) {
			return err
		} else if last || s.survey.Load() == v {
			return fmt.Errorf("%w, and %s; delete runs, raise --max-store or lower --retention", err, st.Cause(party))
		}
	}
}

// Spend accounts for a message of size bytes in a stream, or fails with [jet.ErrFull] if the
// store would then be fuller than fill. Between two measurements a process may use only a part
// of the room that was left, so measurements come ever more often as the store fills.
func (s *Streams) Spend(ctx context.Context, stream string, fill float64, size int) error {
	need, v := int64(size+format.MessageOverhead), s.survey.Load()
	if v.take(need, v.usage.room(stream, fill)/sharers) {
		return nil
	}
	for need <= v.usage.room(stream, fill) || time.Since(v.at) > refusalAge {
		if v = s.look(ctx); v.take(need, v.usage.room(stream, fill)) {
			return nil
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%w: %w", jet.ErrUnavailable, context.Cause(ctx))
		}
		if need > v.usage.room(stream, fill) {
			break
		}
		// Other writes of ours have taken the room. The next measurement shows how much they needed.
	}
	return jet.ErrFull
}

func (v *survey) take(need, room int64) bool {
	if v.spent.Add(need) <= room {
		return true
	}
	v.spent.Add(-need)
	return false
}
