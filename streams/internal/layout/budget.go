package layout

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// How full the store may be for each kind of write. The rest is for ends, which are never refused.
const (
	StartsBelow = 0.85
	EventsBelow = 0.95
	// A copy in the archive soon frees far more than it takes.
	CopiesBelow = 0.98
)

const (
	// sharers is how many processes can write flat out into the last of the room without passing it.
	sharers = 8
	// messageOverhead stands for a message's subject, headers and framing.
	messageOverhead = 400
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

// Spend accounts for a message of size bytes in a stream, or fails with [jet.ErrFull] if the
// store would then be fuller than level. Between two measurements a process may use only a part
// of the room that was left, so measurements come ever more often as the store fills.
func (s *Streams) Spend(ctx context.Context, stream string, level float64, size int) error {
	need, v := int64(size+messageOverhead), s.survey.Load()
	if v.take(need, v.usage.room(stream, level)/sharers) {
		return nil
	}
	for need <= v.usage.room(stream, level) || time.Since(v.at) > refusalAge {
		if v = s.look(ctx); v.take(need, v.usage.room(stream, level)) {
			return nil
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%w: %w", jet.ErrUnavailable, context.Cause(ctx))
		}
		if need > v.usage.room(stream, level) {
			break
		}
		// Other writes of ours have taken the room. The next measurement shows how much they needed.
	}
	return fmt.Errorf("%w: %s; raise --max-store, lower --retention or delete runs", jet.ErrFull, v.usage.Fullest())
}

func (v *survey) take(need, room int64) bool {
	if v.spent.Add(need) <= room {
		return true
	}
	v.spent.Add(-need)
	return false
}
