package layout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// Streams are looked at every watchInterval, or less often if there are very many.
	watchInterval = 2 * time.Second
	// silenceGrace outlasts an election: for so long, a stream without a leader does not make a process unready.
	silenceGrace = 12 * time.Second
)

// survey is how the streams stood at one time.
type survey struct {
	at      time.Time
	streams []streamState // in the order of [Settings.Names]
	usage   Usage
	problem error
	spent   atomic.Int64 // by this process since
}

type streamState struct {
	name   string
	info   *jetstream.StreamInfo // the latest that was given
	err    error
	silent time.Time // since when there has been an err
}

// StreamHealth describes one JetStream stream.
type StreamHealth struct {
	Name     string `json:"name"`
	Messages uint64 `json:"messages"`
	Bytes    uint64 `json:"bytes"`
	// MaxBytes is the budget that all streams share, unless this one has a limit of its own.
	MaxBytes  int64  `json:"max_bytes"`
	Consumers int    `json:"consumers"`
	Leader    string `json:"leader"`
	Replicas  int    `json:"replicas"`
	// Current counts the replicas that are up to date, the leader among them.
	Current int `json:"current"`
}

func (s *Streams) watch() {
	ctx := s.conn.Context()
	interval := max(watchInterval, time.Duration(len(s.Settings().Names()))*20*time.Millisecond)
	for last := time.Now(); jet.Sleep(ctx, interval/8) == nil; {
		if s.conn.NC.IsConnected() && (time.Since(last) >= interval || s.conn.UnsettledAt().After(last)) {
			last = time.Now()
			s.mend(ctx, s.look(ctx))
		}
	}
}

// look asks every stream how it stands. Callers at the same time share the asking.
func (s *Streams) look(ctx context.Context) *survey {
	select {
	case <-s.asking.DoChan("survey", func() (any, error) { s.takeSurvey(); return nil, nil }):
	case <-ctx.Done():
	}
	return s.survey.Load()
}

func (s *Streams) takeSurvey() {
	ctx, cancel := context.WithTimeout(s.conn.Context(), jet.TryTimeout)
	defer cancel()
	names := s.Settings().Names()
	before, v := s.survey.Load(), &survey{at: time.Now(), streams: make([]streamState, len(names))}
	copy(v.streams, before.streams)
	var group errgroup.Group
	group.SetLimit(32)
	for i, name := range names {
		group.Go(func() error {
			st := &v.streams[i]
			if st.name = name; st.err == nil {
				st.silent = v.at
			}
			info, _, err := s.ask(ctx, name)
			if err == nil {
				err = Writable(ctx, s.conn, info)
			}
			st.info, st.err = cmp.Or(info, st.info), err
			return nil
		})
	}
	_ = group.Wait()
	if index := v.streams[0]; index.err == nil {
		if stored, err := ReadSettings(index.info.Config); err == nil {
			s.settings.Store(&stored)
			s.conn.Replicated.Store(stored.Replicas > 1)
		}
	}
	infos := make([]*jetstream.StreamInfo, len(names))
	for i, st := range v.streams {
		final := errors.Is(st.err, errDisk) || jet.ErrorCode(st.err) == jet.CodeNoStream
		if infos[i] = st.info; v.problem == nil && (final || st.err != nil && time.Since(st.silent) > silenceGrace) {
			v.problem = fmt.Errorf("%w: stream %s: %w", jet.ErrUnavailable, st.name, st.err)
		}
	}
	v.usage = Measure(infos, s.Settings().MaxStore)
	s.survey.Store(v)
	if before.problem == nil && v.problem != nil {
		s.conn.Log.Error("this process cannot store, and is not ready", "error", v.problem)
	} else if before.problem != nil && v.problem == nil {
		s.conn.Log.Info("every stream takes writes again")
	}
}

var errDisk = errors.New("NATS has failed to write to its disk, and takes nothing more until it is restarted")

// Writable finds out whether a stream has stopped at a failed disk write, and changes nothing: deleting
// a message that cannot exist gives that failure. One replica among several would give up leading instead.
func Writable(ctx context.Context, conn *jet.Conn, info *jetstream.StreamInfo) error {
	if info.Config.Replicas > 1 {
		return nil
	}
	api, refused := errors.AsType[*jetstream.APIError](conn.Delete(ctx, info.Config.Name, 1<<62))
	if !refused || api.ErrorCode != jet.CodeDeleteFailed {
		return nil // silence shows in other requests
	}
	for _, harmless := range []string{"store EOF", "no message found", "not permitted", "store is closed"} {
		if strings.Contains(api.Description, harmless) {
			return nil
		}
	}
	return fmt.Errorf("%w (%s)", errDisk, api.Description)
}

// mend makes again the streams that have gone, as when NATS has come back without its disk.
func (s *Streams) mend(ctx context.Context, v *survey) {
	wanted := s.Settings().streams(s.split)
	for i, st := range v.streams {
		if jet.ErrorCode(st.err) != jet.CodeNoStream || i >= len(wanted) {
			continue
		}
		// If the stream is there after all, this is refused.
		if err := s.create(ctx, wanted[i], true); err != nil && jet.ErrorCode(err) != jet.CodeNameInUse && ctx.Err() == nil {
			s.conn.Log.Error("a stream is missing and cannot be made again", "stream", st.name, "error", err)
			return
		}
	}
}

// Problem says why the store takes no writes, or is nil. That it is full does not count: runs can still be read, ended and deleted.
func (s *Streams) Problem() error { return s.survey.Load().problem }

// Fill is how full the store was when last seen, from 0.
func (s *Streams) Fill() float64 { return s.survey.Load().usage.Fill() }

// Oldest is the time of the oldest record in any log, when they were last seen.
func (s *Streams) Oldest() time.Time {
	v := s.survey.Load()
	oldest := v.at
	for _, st := range v.streams {
		switch {
		case st.info == nil:
			return time.Time{}
		case st.info.Config.RePublish != nil && st.info.State.Msgs > 0 && st.info.State.FirstTime.Before(oldest):
			oldest = st.info.State.FirstTime
		}
	}
	return oldest
}

// Health asks the streams how they stand. One that takes no writes has no current replica.
func (s *Streams) Health(ctx context.Context) []StreamHealth {
	settings, v := s.Settings(), s.look(ctx)
	all := make([]StreamHealth, len(v.streams))
	for i, st := range v.streams {
		h := &all[i]
		if h.Name, h.Replicas = st.name, settings.Replicas; st.err != nil {
			continue
		}
		h.Messages, h.Bytes, h.Consumers = st.info.State.Msgs, st.info.State.Bytes, st.info.State.Consumers
		h.Replicas, h.Current = st.info.Config.Replicas, 1
		if h.MaxBytes = st.info.Config.MaxBytes; h.MaxBytes <= 0 {
			h.MaxBytes = settings.MaxStore
		}
		if cluster := st.info.Cluster; cluster != nil {
			h.Leader = cluster.Leader
			for _, peer := range cluster.Replicas {
				if peer.Current && !peer.Offline {
					h.Current++
				}
			}
		}
	}
	slices.SortFunc(all, func(a, b StreamHealth) int { return cmp.Compare(a.Name, b.Name) })
	return all
}
