package jet

// A leader that was paused or cut off answers from its old state until it
// notices. For a moment it does so beside its successor, and the first reply
// wins. An old record does no harm, since appends are fenced and readers repair
// gaps. But a denial is final, so on a cluster it is challenged.

import (
	"context"
	"time"
)

const (
	// leaderOverlap outlasts a former leader that can reach its successor, whose heartbeat comes every second.
	leaderOverlap = 2 * time.Second
	// settlingTime outlasts one that cannot, which gives up within 20 seconds.
	settlingTime = 30 * time.Second
)

// Recheck is a stream's answer that something is not there, for as long as it is repeated.
type Recheck struct {
	Conn   *Conn
	Stream string
	Since  time.Time // the first proof of a leader with a quorum
}

func (d *Recheck) Stands() bool {
	return !d.Conn.Replicated.Load() || !d.Since.IsZero() && time.Since(d.Since) > leaderOverlap
}

// Wait returns once a leader has shown that it has a quorum, and the
// question is worth asking again. A purge goes through Raft, and this one matches nothing.
func (d *Recheck) Wait(ctx context.Context, p Policy) error {
	if !d.Since.IsZero() {
		_ = Sleep(ctx, leaderOverlap/8) // the call reports an ended context
	}
	err := d.Conn.Purge(ctx, p, d.Stream, "rejoin.nothing", 0)
	if err != nil {
		d.Since = time.Time{}
	} else if d.Since.IsZero() {
		d.Since = time.Now()
	}
	return err
}

func (c *Conn) noteUnsettled() { c.unsettledAt.Store(time.Now().UnixNano()) }

func (c *Conn) Settled() bool { return time.Since(time.Unix(0, c.unsettledAt.Load())) > settlingTime }

// Find is get for a message that something refers to, so that its absence has consequences.
func (c *Conn) Find(ctx context.Context, p Policy, stream string, seq uint64) (*Message, error) {
	for d := (Recheck{Conn: c, Stream: stream}); ; {
		msg, err := c.Get(ctx, p, stream, Query{Seq: seq})
		if msg != nil || err != nil || d.Stands() {
			return msg, err
		}
		if err := d.Wait(ctx, p); err != nil {
			return nil, err
		}
	}
}
