package streams

// A leader that was paused or cut off answers from its old state until it
// notices. For a moment it does so beside its successor, and the first reply
// wins. An old record does no harm, since appends are fenced and readers repair
// gaps. But a denial is final, so on a cluster it is challenged.

import (
	"context"
	"errors"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

const (
	// leaderOverlap outlasts a former leader that can reach its successor, whose heartbeat comes every second.
	leaderOverlap = 2 * time.Second
	// troubleMemory outlasts one that cannot, which gives up within 20 seconds.
	troubleMemory = 30 * time.Second
)

// denial is a stream's answer that something is not there, for as long as it is repeated.
type denial struct {
	store  *Store
	stream string
	since  time.Time // the first proof of a leader with a quorum
}

func (d *denial) stands() bool {
	return d.store.layout.replicas == 1 || !d.since.IsZero() && time.Since(d.since) > leaderOverlap
}

// challenge returns once a leader has shown that it has a quorum, and the
// question is worth asking again. A purge goes through Raft, and this one matches nothing.
func (d *denial) challenge(ctx context.Context, p patience) error {
	if !d.since.IsZero() {
		_ = sleep(ctx, leaderOverlap/8) // the call reports an ended context
	}
	err := d.store.purge(ctx, p, d.stream, "rejoin.nothing", 0)
	if err != nil {
		d.since = time.Time{}
	} else if d.since.IsZero() {
		d.since = time.Now()
	}
	return err
}

func (s *Store) noteTrouble() { s.troubledAt.Store(time.Now().UnixNano()) }

func (s *Store) calm() bool { return time.Since(time.Unix(0, s.troubledAt.Load())) > troubleMemory }

// confirmed calls read until it gives no denial, or one that stands.
func (s *Store) confirmed(ctx context.Context, stream string, read func() error) error {
	for d := (denial{store: s, stream: stream}); ; {
		err := read()
		missing := errors.Is(err, format.ErrNotFound)
		denied := missing || errors.Is(err, format.ErrExpired) || errors.Is(err, format.ErrBadCursor) || errors.Is(err, format.ErrEventGap)
		if !denied || d.stands() {
			return err
		}
		// An unknown run is an everyday answer, which should be quick.
		if missing && !d.since.IsZero() && s.calm() {
			return err
		}
		if err := d.challenge(ctx, patient); err != nil {
			return err
		}
	}
}

// find is get for a message that something refers to, so that its absence has consequences.
func (s *Store) find(ctx context.Context, p patience, stream string, seq uint64) (*message, error) {
	for d := (denial{store: s, stream: stream}); ; {
		msg, err := s.get(ctx, p, stream, query{Seq: seq})
		if msg != nil || err != nil || d.stands() {
			return msg, err
		}
		if err := d.challenge(ctx, p); err != nil {
			return nil, err
		}
	}
}
