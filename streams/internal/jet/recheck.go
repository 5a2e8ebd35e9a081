package jet

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// A leader that was paused or cut off answers from its old state until it
// notices. For a moment it does so beside its successor, and the first reply
// wins. An old record does no harm, since appends are fenced and readers repair
// gaps. But "there is no such thing" is final, so on a cluster it is asked again.

const (
	// leaderOverlap outlasts a stale leader that can reach its successor, whose heartbeat comes every second.
	leaderOverlap = 2 * time.Second
	// settlingTime outlasts one that cannot, which gives up within 20 seconds.
	settlingTime = 30 * time.Second
	// followerWait is less than a follower waits for its leader before it calls an election.
	followerWait = 3 * time.Second
)

// Recheck paces the repeats of a question to which a stream has said no.
type Recheck struct {
	conn   *Conn
	stream string
	since  time.Time // when a leader first showed a quorum
}

// Recheck begins a recheck of one answer.
func (c *Conn) Recheck(stream string) Recheck { return Recheck{conn: c, stream: stream} }

// Stands reports whether the latest no cannot have come from a stale leader.
func (r *Recheck) Stands() bool {
	return !r.conn.Replicated.Load() || !r.since.IsZero() && time.Since(r.since) > leaderOverlap
}

// Likely is Stands for everyday answers, which should be quick: without a recent election or failure, one repeat will do.
func (r *Recheck) Likely() bool {
	return r.Stands() || !r.since.IsZero() && time.Since(r.conn.UnsettledAt()) > settlingTime
}

// Wait returns once a leader has shown a quorum, and the question is worth asking again. It writes nothing.
func (r *Recheck) Wait(ctx context.Context, p Policy) error {
	if !r.since.IsZero() {
		_ = Sleep(ctx, leaderOverlap/8) // the call reports an ended context
	}
	err := r.conn.Retry(ctx, p, func(ctx context.Context) error {
		info, err := r.conn.StreamInfo(ctx, r.stream, "")
		if err == nil && !HasQuorum(info) {
			err = fmt.Errorf("%w: stream %s has no leader with a quorum", ErrUnavailable, r.stream)
		}
		if err != nil {
			r.since = time.Time{}
		}
		return err
	})
	if err == nil && r.since.IsZero() {
		r.since = time.Now()
	}
	return err
}

// HasQuorum reports whether the stream's leader has heard from most replicas too lately for them to have chosen another.
func HasQuorum(info *jetstream.StreamInfo) bool {
	if info.Config.Replicas <= 1 {
		return true
	}
	if info.Cluster == nil || info.Cluster.Leader == "" {
		return false
	}
	heard := 1
	for _, peer := range info.Cluster.Replicas {
		if (peer.Active > 0 || peer.Current) && peer.Active < followerWait {
			heard++
		}
	}
	return 2*heard > info.Config.Replicas
}

func (c *Conn) noteUnsettled() { c.unsettledAt.Store(time.Now().UnixNano()) }

// UnsettledAt is the time of the last reconnect, election or failed request.
func (c *Conn) UnsettledAt() time.Time { return time.Unix(0, c.unsettledAt.Load()) }

// Insist calls look until it finds what it looks for in a stream, or its no stands.
func (c *Conn) Insist(ctx context.Context, p Policy, stream string, look func() (found bool, err error)) error {
	for recheck := c.Recheck(stream); ; {
		if found, err := look(); found || err != nil || recheck.Stands() {
			return err
		}
		if err := recheck.Wait(ctx, p); err != nil {
			return err
		}
	}
}

// Find is Get for a message that something refers to, so that its absence has consequences.
func (c *Conn) Find(ctx context.Context, p Policy, stream string, q Query) (msg *Message, err error) {
	err = c.Insist(ctx, p, stream, func() (_ bool, err error) {
		msg, err = c.Get(ctx, p, stream, q)
		return msg != nil, err
	})
	return msg, err
}
