package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/nats-io/jsm.go"
	"github.com/nats-io/jsm.go/api"

	"github.com/rejoin-stream/rejoin/streams"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

// JetStream's error codes.
const (
	codeNoStream         = 10059
	codeRestoreNameInUse = 10130
)

// RestoreOptions adjust the streams as they are restored.
type RestoreOptions struct {
	// Replicas of zero keeps the backup's number on a cluster, and means one on a single server.
	Replicas int
	// Retention replaces the backup's if it is longer. Records keep their times,
	// so they have gone on ageing in the backup.
	Retention time.Duration
}

// Restore checks the backup in dir and loads it into a NATS account that holds
// no runs and has no rejoin running. If it fails, it removes what it had loaded.
func Restore(ctx context.Context, to streams.Connection, dir string, opts RestoreOptions, report func(Progress)) error {
	m, configs, err := verify(dir)
	if err != nil {
		return err
	}
	ctx, s, err := connect(ctx, to)
	if err != nil {
		return err
	}
	defer s.conn.Close()
	if s.conn.ConnectedClusterName() == "" {
		if opts.Replicas > 1 {
			return errors.New("--replicas above 1 needs a NATS cluster")
		}
		opts.Replicas = 1
	}
	for i := range configs {
		if err := opts.apply(&configs[i], time.Since(m.Created)); err != nil {
			return err
		}
	}
	if err := s.clearUnused(); err != nil {
		return err
	}

	for i, config := range configs {
		progress := &reporter{state: Progress{Stream: config.Name, Number: i + 1, Of: len(configs)}, report: report}
		err := s.load(ctx, filepath.Join(dir, config.Name), config, func(sent uint64) { progress.advance(sent, uint64(max(m.Streams[i].Size, 0))) })
		if jsm.IsNatsError(err, codeRestoreNameInUse) { // Not ours to delete.
			return fmt.Errorf("%s was created during the restore, so stop every rejoin that uses this NATS; %s", config.Name, s.undo(configs[:i]))
		}
		if err != nil {
			return fmt.Errorf("restoring %s: %w; %s", config.Name, cmp.Or(context.Cause(ctx), err), s.undo(configs[:i+1]))
		}
		progress.finish(m.Streams[i])
	}
	return nil
}

func (o RestoreOptions) apply(config *api.StreamConfig, age time.Duration) error {
	config.Replicas = cmp.Or(o.Replicas, config.Replicas)
	longer := layout.Restored(config.Metadata, o.Retention)
	if config.Retention != api.LimitsPolicy {
		return nil
	}
	config.MaxAge += longer
	if config.MaxAge > 0 && age >= config.MaxAge {
		return fmt.Errorf("the backup is %s old, so all its runs would expire at once; restore it, and then start rejoin, with a longer --retention", age.Round(time.Minute))
	}
	return nil
}

// clearUnused removes streams that were only provisioned, as by a first start.
// It never removes one that holds anything.
func (s *session) clearUnused() error {
	found, silent, err := s.streams()
	if err != nil {
		return err
	}
	if len(silent) > 0 {
		return fmt.Errorf("%s exists here but does not answer; `rejoin doctor` says why", silent[0])
	}
	for _, stream := range found {
		if state, err := stream.State(); err != nil {
			return fmt.Errorf("%s: %w", stream.Name(), err)
		} else if state.Msgs > 0 && !onlyUsage(stream, state) {
			return fmt.Errorf("%s already holds %d records, and a restore never overwrites; use an empty server or --data-dir", stream.Name(), state.Msgs)
		}
	}
	for _, stream := range found {
		if err := stream.Delete(); err != nil {
			return fmt.Errorf("replacing the empty stream %s: %w", stream.Name(), err)
		}
	}
	return nil
}

// undo deletes a part-done restore, and says what is left. The server keeps
// the first records of a stream whose restore was cut short.
func (s *session) undo(restored []api.StreamConfig) string {
	var left []string
	for _, config := range restored {
		if err := s.js.DeleteStream(config.Name); err != nil && !jsm.IsNatsError(err, codeNoStream) {
			left = append(left, config.Name)
		}
	}
	if len(left) > 0 {
		return "before trying again, use `nats stream rm` on " + strings.Join(left, ", ")
	}
	return "nothing was kept"
}

// onlyUsage reports whether all that a stream holds is the account of runs that are gone.
func onlyUsage(stream *jsm.Stream, state api.StreamState) bool {
	if stream.Name() != format.BlobStream || state.NumSubjects > 1 {
		return false
	}
	subjects, _ := stream.ContainedSubjects()
	return subjects[format.UsageSubject] > 0
}
