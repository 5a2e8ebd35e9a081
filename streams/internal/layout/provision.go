package layout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// FormatVersion is the stored format that this release reads and writes.
const FormatVersion = 1

const (
	metaFormat     = "rejoin.format"
	metaShards     = "rejoin.shards"
	metaRetention  = "rejoin.retention"
	metaMaxRunTime = "rejoin.max_run_time"
	metaMaxStore   = "rejoin.max_store"
	metaShare      = "rejoin.share"

	// NoticeAge is how long a notice is offered, and how long its consumer outlasts its last user.
	NoticeAge = 72 * time.Hour

	maxShards = 256
	// provisionPatience covers a cluster that starts together with us.
	provisionPatience = time.Minute
)

// settings are what all processes on one store must agree on. Every stream's metadata holds it.
type settings struct {
	Shards, replicas      int
	Retention, MaxRunTime time.Duration
	maxStore              int64
}

func (l settings) streams() []jetstream.StreamConfig {
	stream := func(name, subjects string, percent float64) jetstream.StreamConfig {
		share := int64(float64(l.maxStore) * percent / 100)
		return jetstream.StreamConfig{
			Name: name, Subjects: []string{subjects},
			Storage: jetstream.FileStorage, Replicas: l.replicas,
			MaxAge: l.Retention + l.MaxRunTime, MaxBytes: share, Discard: jetstream.DiscardNew,
			Metadata: map[string]string{
				metaFormat:     strconv.Itoa(FormatVersion),
				metaShards:     strconv.Itoa(l.Shards),
				metaRetention:  l.Retention.String(),
				metaMaxRunTime: l.MaxRunTime.String(),
				metaMaxStore:   strconv.FormatInt(l.maxStore, 10),
				metaShare:      strconv.FormatInt(share, 10),
			},
		}
	}
	// Jobs and notices leave when their work is done, however long everything was down.
	jobs := stream(format.JobStream, "rejoin.job.>", 2)
	jobs.Retention, jobs.MaxAge = jetstream.WorkQueuePolicy, 0
	notices := stream(format.NoticeStream, format.NoticeSubject, 2)
	notices.Retention, notices.Discard, notices.MaxAge = jetstream.InterestPolicy, jetstream.DiscardOld, NoticeAge

	// The index comes first: whoever creates it decides the layout.
	all := []jetstream.StreamConfig{
		stream(format.IndexStream, "rejoin.index.>", 3),
		stream(format.ThreadStream, "rejoin.thread.>", 3),
		stream(format.BlobStream, "rejoin.blob.>", 18),
		jobs, notices,
	}
	for shard := range l.Shards {
		rest := strconv.Itoa(shard) + ".>"
		runs := stream(format.RunStream(shard), "rejoin.run."+rest, 60/float64(l.Shards))
		runs.RePublish = &jetstream.RePublish{Source: "rejoin.run." + rest, Destination: "rejoin.live." + rest}
		segments := stream(format.SegmentStream(shard), "rejoin.segment."+rest, 12/float64(l.Shards))
		segments.Discard, segments.AllowDirect = jetstream.DiscardOld, true
		all = append(all, runs, segments)
	}
	return all
}

// Options shape the streams. They are the store's options of the same names.
type Options struct {
	Manage                bool
	Shards, Replicas      int
	Retention, MaxRunTime time.Duration
	MaxStore              int64
}

// Streams is the set of streams that one store consists of.
type Streams struct {
	settings
	conn  *jet.Conn
	opts  Options
	usage sync.Map // stream name to *usage
}

// Open creates the streams that are missing.
func Open(ctx context.Context, conn *jet.Conn, opts Options) (*Streams, error) {
	s := &Streams{conn: conn, opts: opts}
	err := s.provision(ctx)
	conn.Replicated.Store(s.replicas > 1)
	return s, err
}

func (s *Streams) provision(ctx context.Context) error {
	if o := s.opts; o.Shards < 0 || o.Shards > maxShards || o.Retention < 0 || o.MaxStore < 0 {
		return fmt.Errorf("%w: shards must be from 1 to %d, and retention and store size positive", format.ErrInvalid, maxShards)
	}
	began := time.Now()
	for try := 0; ; try++ {
		err := s.provisionOnce(ctx)
		if err == nil {
			return nil
		}
		switch code := jet.ErrorCode(err); {
		case code == jet.CodeNotEnabled || code == jet.CodeNotEnabledForAccount:
			return fmt.Errorf("JetStream is not enabled on this NATS server or account; start nats-server with -js: %w", err)
		case code == jet.CodeNotClustered:
			return fmt.Errorf("--replicas %d needs a NATS cluster, and this is a single server: %w", s.replicas, err)
		case code == jet.CodeNoStorage || code == jet.CodeAccountResources:
			return fmt.Errorf("NATS cannot reserve %d MiB a replica; lower --max-store or raise the server's max_file_store: %w", s.maxStore>>20, err)
		case code != jet.CodeNameInUse && code != jet.CodeNoPeers && !jet.Transient(err):
			return err
		case time.Since(began) > provisionPatience:
			return fmt.Errorf("JetStream did not become ready within %s (are there %d servers with room for --max-store?): %w", provisionPatience, s.replicas, err)
		}
		if try%10 == 2 {
			s.conn.Log.Info("waiting for JetStream", "error", err)
		}
		if err := jet.Sleep(ctx, jet.Backoff(try+5)); err != nil {
			return err
		}
	}
}

func (s *Streams) provisionOnce(ctx context.Context) error {
	o := s.opts
	s.settings = settings{
		Shards: cmp.Or(o.Shards, 4), replicas: cmp.Or(o.Replicas, 1),
		Retention: cmp.Or(o.Retention, 24*time.Hour), MaxRunTime: cmp.Or(o.MaxRunTime, 2*time.Hour),
		maxStore: cmp.Or(o.MaxStore, 10<<30),
	}
	switch info, err := s.conn.StreamInfo(ctx, format.IndexStream, ""); {
	case err == nil:
		if err := s.adopt(info.Config); err != nil {
			return err
		}
	case jet.ErrorCode(err) != jet.CodeNoStream:
		return err
	}
	for _, want := range s.streams() {
		if err := s.ensure(ctx, want); err != nil {
			return fmt.Errorf("stream %s: %w", want.Name, err)
		}
	}
	return nil
}

// adopt takes the stored layout, but for what this process manages.
func (s *Streams) adopt(stored jetstream.StreamConfig) error {
	meta := stored.Metadata
	if s.opts.Shards == 0 {
		s.Shards, _ = strconv.Atoi(meta[metaShards])
	}
	if err := s.compatible(stored); err != nil {
		return err
	}
	if s.opts.Manage {
		s.replicas = max(s.replicas, stored.Replicas)
		return nil
	}
	var errs [3]error
	s.replicas = stored.Replicas
	s.Retention, errs[0] = time.ParseDuration(meta[metaRetention])
	s.MaxRunTime, errs[1] = time.ParseDuration(meta[metaMaxRunTime])
	s.maxStore, errs[2] = strconv.ParseInt(meta[metaMaxStore], 10, 64)
	if err := errors.Join(errs[:]...); err != nil {
		return fmt.Errorf("the metadata of stream %s is damaged: %w", stored.Name, err)
	}
	return nil
}

func (s *Streams) compatible(stored jetstream.StreamConfig) error {
	if format := stored.Metadata[metaFormat]; format != strconv.Itoa(FormatVersion) {
		return fmt.Errorf("stream %s has stored format %q and this release reads format %d; run the release that wrote it, or use another NATS account", stored.Name, format, FormatVersion)
	}
	if shards := stored.Metadata[metaShards]; shards != strconv.Itoa(s.Shards) {
		return fmt.Errorf("the store has %s shards and this process asks for %d; the count cannot change, so set --shards %s", shards, s.Shards, shards)
	}
	return nil
}

func (s *Streams) ensure(ctx context.Context, want jetstream.StreamConfig) error {
	ctx, cancel := context.WithTimeout(ctx, 3*jet.TryTimeout)
	defer cancel()
	info, err := s.conn.StreamInfo(ctx, want.Name, "")
	if jet.ErrorCode(err) == jet.CodeNoStream {
		_, err = s.conn.JS.CreateStream(ctx, want)
		return err
	}
	if err != nil {
		return err
	}
	have := info.Config
	if err := s.compatible(have); err != nil || !s.opts.Manage {
		return err
	}
	changed := have.Replicas < want.Replicas
	for key, value := range want.Metadata {
		changed = changed || have.Metadata[key] != value
		have.Metadata[key] = value
	}
	if !changed {
		return nil
	}
	have.Replicas, have.MaxAge, have.Duplicates = max(have.Replicas, want.Replicas), want.MaxAge, 0
	// A limit below what is stored would make the server drop the oldest records.
	if used := int64(info.State.Bytes); want.MaxBytes > used+jet.MaxAppendBytes || want.MaxBytes > have.MaxBytes {
		have.MaxBytes = want.MaxBytes
	}
	_, err = s.conn.JS.UpdateStream(ctx, have)
	return err
}
