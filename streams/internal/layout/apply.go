package layout

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Apply brings the streams to this release's format, and to those fields of wanted that are
// set. Replicas are never lowered, and LongestRun only together with a given MaxRunTime.
//
// Each step is one update of one stream, so it is safe to interrupt and to repeat.
// Whatever NATS may refuse comes before the one thing that deletes: a shorter age.
func (s *Streams) Apply(ctx context.Context, wanted Settings) error {
	var stored, next Settings
	update := func(mayCut bool) error {
		return s.persist(ctx, &next, func() error {
			found, err := s.existing(ctx, 0)
			if err != nil {
				return err
			}
			if stored.Shards == 0 {
				stored = s.Settings()
				next = stored.with(wanted)
			}
			return s.update(ctx, found, stored, next, mayCut)
		})
	}
	if err := update(false); err != nil {
		return err
	}
	if next.cuts(stored) {
		s.conn.Log.Warn("--retention or --max-run-time is shorter than before, so older runs are deleted now",
			"kept_before", stored.Retention+stored.LongestRun, "kept_now", next.Retention+next.LongestRun, "retention", next.Retention)
		if err := update(true); err != nil {
			return err
		}
	}
	if next.MaxStore < stored.MaxStore {
		s.conn.Log.Warn("--max-store is lower than before; nothing is deleted for it", "before", stored.MaxStore, "now", next.MaxStore)
	}
	if next != stored {
		s.look(ctx) // which may have begun before the updates
		s.look(ctx)
	}
	if fill := s.Fill(); fill >= StartsBelow {
		s.conn.Log.Warn("the store is too full for new runs; raise --max-store, lower --retention or delete runs", "percent", int(100*fill))
	}
	return nil
}

func (s Settings) with(wanted Settings) Settings {
	s.Replicas = max(s.Replicas, wanted.Replicas)
	s.Retention, s.MaxStore = cmp.Or(wanted.Retention, s.Retention), cmp.Or(wanted.MaxStore, s.MaxStore)
	s.LongestRun = max(cmp.Or(wanted.MaxRunTime, s.LongestRun), wanted.LongestRun)
	s.MaxRunTime, s.CompactAfter = cmp.Or(wanted.MaxRunTime, s.MaxRunTime), cmp.Or(wanted.CompactAfter, s.CompactAfter)
	s.former = false
	return s
}

// cuts reports whether any stream would keep its messages for less long than before.
func (s Settings) cuts(before Settings) bool {
	return s.Retention < before.Retention || s.Retention+s.LongestRun < before.Retention+before.LongestRun
}

func (s *Streams) update(ctx context.Context, found map[string]*jetstream.StreamInfo, stored, next Settings, mayCut bool) error {
	if !mayCut && next.cuts(stored) {
		next.Retention, next.MaxRunTime, next.LongestRun = stored.Retention, stored.MaxRunTime, stored.LongestRun
	}
	all := next.streams(s.split)
	// The index comes first, since its reservation may be refused. But in format 1 the others
	// hold that room, and must give it up before. Then the archives can be made.
	index := found[format.IndexStream]
	migrating := index != nil && index.Config.Metadata[metaFormat] == "1"
	if migrating {
		all = slices.Concat(all[1:], all[:1])
	}
	for _, want := range all {
		have := found[want.Name]
		var err error
		if have != nil {
			err = s.updateStream(ctx, have, want)
		} else if migrating && strings.HasPrefix(want.Name, format.ArchivePrefix) { // the watch makes any other again
			err = s.create(ctx, want, false)
		}
		if code := jet.ErrorCode(err); migrating && have == index && next.MaxStore <= stored.MaxStore && (code == jet.CodeNoStorage || code == jet.CodeAccountResources) {
			// The shares may have been spread over servers of which none has room for them all.
			s.conn.Log.Warn("NATS cannot reserve --max-store on one server, so it is not reserved", "error", err)
			want.MaxBytes = -1
			err = s.updateStream(ctx, have, want)
		}
		if err != nil {
			return fmt.Errorf("stream %s: %w", want.Name, err)
		}
	}
	if migrating {
		s.conn.Log.Info("the store now has a newer format, which earlier releases cannot open", "format", FormatVersion)
	}
	return nil
}

func (s *Streams) updateStream(ctx context.Context, have *jetstream.StreamInfo, want jetstream.StreamConfig) error {
	config := have.Config
	config.Metadata = maps.Clone(config.Metadata)
	maps.Copy(config.Metadata, want.Metadata)
	if maps.Equal(config.Metadata, have.Config.Metadata) && config.Replicas >= want.Replicas && config.MaxAge == want.MaxAge {
		return nil
	}
	if have.Config.Metadata[metaFormat] == "1" {
		config.Metadata[metaMigrated] = "1"
	}
	config.Metadata[metaBorn] = cmp.Or(config.Metadata[metaBorn], s.bornNow())
	config.Replicas, config.MaxAge, config.Duplicates = max(config.Replicas, want.Replicas), want.MaxAge, 0
	config.MaxBytes, config.Discard, config.AllowDirect, config.MaxMsgsPerSubject = want.MaxBytes, want.Discard, want.AllowDirect, want.MaxMsgsPerSubject
	ctx, cancel := context.WithTimeout(ctx, 3*jet.TryTimeout)
	defer cancel()
	_, err := s.conn.JS.UpdateStream(ctx, config)
	return err
}
