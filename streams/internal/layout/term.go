package layout

// A stream can lose acknowledged messages, in a power cut or a restore, and then
// gives their sequences out again. NATS does not say when that has happened. But
// it cannot happen within a term: while one server process, or one elected
// leader, has the stream. So a sequence together with its term names one message.

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"hash/crc32"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// firstElection is how soon after a stream's birth a leader counts as its first.
	firstElection = 5 * time.Second
	// repeatWindow is how long after a new term a start may be the repeat of one that was lost.
	repeatWindow = 10 * time.Minute
)

// Term is a time in which a stream has lost nothing.
type Term struct {
	// ID has six digits.
	ID uint64
	// First means that surely no term came before, so that nothing can have been lost.
	First bool
	// Reset means that the stream was restored or made again, and so has surely lost messages.
	Reset bool

	repeatsUntil time.Time
}

// MayRepeat reports whether a run that starts now may get the name and the sequences of one that was lost.
func (t Term) MayRepeat() bool { return time.Now().Before(t.repeatsUntil) }

// knownTerm holds for as long as the connection has been undisturbed.
type knownTerm struct {
	Term
	server  string
	asked   time.Time
	lastSeq uint64
}

func (s *Streams) known(stream string) (known *knownTerm, holds bool) {
	stored, _ := s.terms.Load(stream)
	known, _ = stored.(*knownTerm)
	return known, known != nil && known.asked.After(s.conn.UnsettledAt()) && known.server == s.conn.NC.ConnectedServerId()
}

// Term returns a stream's present term. It makes one try, if it has to ask.
func (s *Streams) Term(ctx context.Context, stream string) (Term, error) {
	if known, holds := s.known(stream); holds {
		return known.Term, nil
	}
	select {
	case result := <-s.asking.DoChan(stream, func() (any, error) {
		ctx, cancel := context.WithTimeout(s.conn.Context(), jet.TryTimeout)
		defer cancel()
		_, term, err := s.ask(ctx, stream)
		return term, err
	}):
		term, _ := result.Val.(Term)
		return term, result.Err
	case <-ctx.Done():
		return Term{}, ctx.Err()
	}
}

// ask reads a stream's state from its leader, and notes its term.
func (s *Streams) ask(ctx context.Context, stream string) (*jetstream.StreamInfo, Term, error) {
	before, holds := s.known(stream)
	now, serverName := &knownTerm{server: s.conn.NC.ConnectedServerId(), asked: time.Now()}, s.conn.NC.ConnectedServerName()
	info, err := s.conn.StreamInfo(ctx, stream, "")
	if err == nil && (!jet.HasQuorum(info) || now.server != s.conn.NC.ConnectedServerId()) {
		err = fmt.Errorf("%w: the stream has no leader with a quorum", jet.ErrUnavailable)
	}
	if err != nil {
		s.forget(stream, before)
		return nil, Term{}, err
	}
	now.lastSeq = info.State.LastSeq
	now.Term = now.derive(info, serverName, before, holds)
	s.terms.Store(stream, now)
	return info, now.Term, nil
}

// derive finds the term in what the connected server has said of a stream. before is nil the first time.
func (k *knownTerm) derive(info *jetstream.StreamInfo, serverName string, before *knownTerm, undisturbed bool) (term Term) {
	meta, cluster := info.Config.Metadata, cmp.Or(info.Cluster, new(jetstream.ClusterInfo))
	bornText, bornOn, _ := strings.Cut(meta[metaBorn], " ")
	born, _ := time.Parse(time.RFC3339, bornText)
	holder, began, known := k.server, k.asked, bornText != ""
	switch {
	case cluster.LeaderSince != nil:
		began = *cluster.LeaderSince
		holder, term.First = cluster.Leader+began.UTC().String(), began.Before(born.Add(firstElection))
	case cluster.Leader == serverName || cluster.Leader == "":
		term.First = bornOn == k.server
	case undisturbed && before.lastSeq <= k.lastSeq:
		// One copy on another server, whose restarts do not show. Any disturbance counts as one.
		return before.Term
	default:
		holder, known = rand.Text(), false
	}
	term.ID = 100000 + uint64(crc32.ChecksumIEEE([]byte(holder+meta[metaReset])))%900000
	if before != nil && before.ID == term.ID {
		return before.Term
	}
	reset, err := time.Parse(time.RFC3339, meta[metaReset])
	term.Reset = err == nil
	if before == nil && !term.Reset && (term.First || !known) {
		return term // nothing shows a loss
	}
	term.First, term.repeatsUntil = false, began.Add(repeatWindow)
	if kept := reset.Add(info.Config.MaxAge); kept.After(term.repeatsUntil) {
		term.repeatsUntil = kept
	}
	return term
}

// forget has the next use of a stream's term ask for it.
func (s *Streams) forget(stream string, known *knownTerm) {
	if known != nil {
		s.terms.CompareAndSwap(stream, known, &knownTerm{Term: known.Term})
	}
}

func (s *Streams) bornNow() string {
	return time.Now().UTC().Format(time.RFC3339) + " " + s.conn.NC.ConnectedServerId()
}
