package layout

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

// FormatVersion is the stored format that this release writes. It reads the earlier ones too.
const FormatVersion = 2

// The keys of a stream's metadata.
const (
	metaFormat       = "rejoin.format"
	metaShards       = "rejoin.shards"
	metaRetention    = "rejoin.retention"
	metaMaxRunTime   = "rejoin.max_run_time"
	metaMaxStore     = "rejoin.max_store"
	metaCompactAfter = "rejoin.compact_after"
	// metaMigrated marks a stream that has had format 1.
	metaMigrated = "rejoin.migrated"
	// metaShare is for processes of format 1 that still run: they refuse starts from 85% of it.
	metaShare = "rejoin.share"
	// metaBorn says when, and through which server, the stream got this format.
	metaBorn = "rejoin.born"
	// metaReset says when the stream was restored or made again, and so lost messages.
	metaReset = "rejoin.reset"
)

const (
	// NoticeAge is how long a notice is offered, and how long its consumer outlasts its last user.
	NoticeAge = 72 * time.Hour
	// MinStore is the least budget.
	MinStore = 1 << 20

	maxShards           = 256
	defaultCompactAfter = 10 * time.Minute
	// NATS keeps the newest block of each stream in memory. Any limit on a subject halves its blocks, to 4 MiB.
	maxPerSubject = 1 << 50
	// unreserved is left over because NATS wants a byte for each stream that has no limit.
	unreserved = 4096
)

// Settings are what all processes on one store must agree on. Every stream's metadata holds them.
type Settings struct {
	Shards, Replicas      int
	Retention, MaxRunTime time.Duration
	// LongestRun is at least MaxRunTime. Messages are kept for it plus Retention.
	LongestRun time.Duration
	MaxStore   int64
	// CompactAfter is how long after its end a run leaves the log.
	CompactAfter time.Duration

	// former means that the store has format 1, and so no archive. migrated means that it once had.
	former, migrated bool
}

// HasArchive is false until a store of format 1 is migrated.
func (s Settings) HasArchive() bool { return !s.former }

// ReadSettings reads what the configuration of the index, or of a log, says of the whole store.
func ReadSettings(config jetstream.StreamConfig) (s Settings, err error) {
	meta := config.Metadata
	if err := CheckFormat(config.Name, meta); err != nil {
		return s, err
	}
	var errs [5]error
	s.former, s.migrated = meta[metaFormat] == "1", meta[metaMigrated] != ""
	s.CompactAfter, errs[4] = time.ParseDuration(cmp.Or(meta[metaCompactAfter], defaultCompactAfter.String()))
	s.Shards, errs[0] = strconv.Atoi(meta[metaShards])
	s.Retention, errs[1] = time.ParseDuration(meta[metaRetention])
	s.MaxRunTime, errs[2] = time.ParseDuration(meta[metaMaxRunTime])
	s.MaxStore, errs[3] = strconv.ParseInt(meta[metaMaxStore], 10, 64)
	if err := errors.Join(errs[:]...); err != nil || s.Shards < 1 || s.Shards > maxShards {
		return s, fmt.Errorf("the metadata of stream %s is damaged: %q", config.Name, meta)
	}
	s.Replicas, s.LongestRun = config.Replicas, max(config.MaxAge-s.Retention, s.MaxRunTime)
	return s, nil
}

// CheckFormat refuses a stream that this release cannot read.
func CheckFormat(stream string, meta map[string]string) error {
	if n, _ := strconv.Atoi(meta[metaFormat]); n < 1 || n > FormatVersion {
		return fmt.Errorf("stream %s has stored format %q and this release reads formats 1 to %d; run the release that wrote it, or use another NATS account", stream, meta[metaFormat], FormatVersion)
	}
	return nil
}

// Restored marks the metadata of a stream that comes from a backup. A retention
// that is longer than the stream's replaces it, and by how much is returned.
func Restored(meta map[string]string, retention time.Duration) (longer time.Duration) {
	meta[metaReset] = time.Now().UTC().Format(time.RFC3339Nano)
	if stored, err := time.ParseDuration(meta[metaRetention]); err == nil && retention > stored {
		meta[metaRetention], longer = retention.String(), retention-stored
	}
	return longer
}

// Names lists the streams of the store.
func (s Settings) Names() (names []string) {
	for _, config := range s.streams(false) {
		names = append(names, config.Name)
	}
	return names
}

// streams lists the streams, the index first: whoever creates that one decides the settings.
//
// They share one budget and have no limits of their own, but that the index reserves
// the budget with NATS. Only for an account that demands a limit on each is it split.
func (s Settings) streams(split bool) []jetstream.StreamConfig {
	stream := func(name, subjects string, percent float64) jetstream.StreamConfig {
		limit, share := int64(-1), s.MaxStore
		if split {
			limit = int64(float64(s.MaxStore) * percent / 100)
			share = limit
		} else if name == format.IndexStream {
			// Many shards are for a cluster in which no one server holds them all.
			limit = max(s.MaxStore, MinStore)/int64(min(max(s.Shards/4, 1), 8)) - unreserved
		}
		return jetstream.StreamConfig{
			Name: name, Subjects: []string{subjects},
			Storage: jetstream.FileStorage, Replicas: s.Replicas,
			MaxAge: s.Retention + s.LongestRun, MaxBytes: limit, Discard: jetstream.DiscardNew, MaxMsgsPerSubject: maxPerSubject,
			Metadata: map[string]string{
				metaFormat:       strconv.Itoa(FormatVersion),
				metaShards:       strconv.Itoa(s.Shards),
				metaRetention:    s.Retention.String(),
				metaMaxRunTime:   s.MaxRunTime.String(),
				metaMaxStore:     strconv.FormatInt(s.MaxStore, 10),
				metaCompactAfter: s.CompactAfter.String(),
				metaShare:        strconv.FormatInt(share, 10),
			},
		}
	}
	// Jobs and notices leave when their work is done, however long everything was down.
	jobs := stream(format.JobStream, "rejoin.job.>", 2)
	jobs.Retention, jobs.MaxAge = jetstream.WorkQueuePolicy, 0
	notices := stream(format.NoticeStream, format.NoticeSubject, 2)
	notices.Retention, notices.MaxAge = jetstream.InterestPolicy, NoticeAge

	blobs := stream(format.BlobStream, "rejoin.blob.>", 12)
	blobs.AllowDirect = true

	all := []jetstream.StreamConfig{
		stream(format.IndexStream, "rejoin.index.>", 3),
		stream(format.ThreadStream, "rejoin.thread.>", 3),
		blobs, jobs, notices,
	}
	for shard := range s.Shards {
		rest := strconv.Itoa(shard) + ".>"
		runs := stream(format.RunStream(shard), "rejoin.run."+rest, 55/float64(s.Shards))
		runs.RePublish = &jetstream.RePublish{Source: "rejoin.run." + rest, Destination: "rejoin.live." + rest}
		segments := stream(format.SegmentStream(shard), "rejoin.segment."+rest, 3/float64(s.Shards))
		segments.Discard, segments.AllowDirect = jetstream.DiscardOld, true
		all = append(all, runs, segments)
	}
	for shard := 0; shard < s.Shards && s.HasArchive(); shard++ {
		archive := stream(format.ArchiveStream(shard), "rejoin.archive."+strconv.Itoa(shard)+".>", 20/float64(s.Shards))
		archive.MaxAge, archive.AllowDirect = s.Retention, true // a run comes here after its end
		all = append(all, archive)
	}
	return all
}
