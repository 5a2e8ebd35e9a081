package admin

import (
	"context"
	"strings"

	"github.com/nats-io/nats.go/jetstream"
)

// dropLatecomers removes from a restored run stream the runs that started after
// the backup had begun, when its last sequence was cut. Their jobs and index
// entries may have come too late for their own snapshots, and a run without a
// job would never end.
func (s *session) dropLatecomers(ctx context.Context, name string, cut uint64) error {
	js, err := jetstream.New(s.conn)
	if err != nil {
		return err
	}
	runs, err := js.Stream(ctx, name)
	if err != nil || runs.CachedInfo().State.LastSeq <= cut {
		return err
	}
	segments, err := js.Stream(ctx, segmentsPrefix+strings.TrimPrefix(name, runsPrefix))
	if err != nil {
		return err
	}
	late, err := startsAfter(ctx, runs, cut)
	if err != nil {
		return err
	}
	for _, subject := range late {
		if err := runs.Purge(ctx, jetstream.WithPurgeSubject(subject)); err != nil {
			return err
		}
		subject = strings.Replace(subject, "rejoin.run.", "rejoin.segment.", 1)
		if err := segments.Purge(ctx, jetstream.WithPurgeSubject(subject)); err != nil {
			return err
		}
	}
	return nil
}

// startsAfter returns the subject of each start record after seq.
func startsAfter(ctx context.Context, runs jetstream.Stream, seq uint64) (subjects []string, err error) {
	consumer, err := runs.CreateConsumer(ctx, jetstream.ConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: seq + 1,
		AckPolicy: jetstream.AckNonePolicy, HeadersOnly: true, Replicas: 1, MemoryStorage: true,
	})
	if err != nil {
		return nil, err
	}
	// If this fails, the server removes the idle consumer within seconds.
	defer func() { _ = runs.DeleteConsumer(ctx, consumer.CachedInfo().Name) }()
	records, err := consumer.Messages()
	if err != nil {
		return nil, err
	}
	defer records.Stop()
	for pending := consumer.CachedInfo().NumPending; pending > 0; {
		record, err := records.Next(jetstream.NextMaxWait(stallTimeout))
		if err != nil {
			return nil, err
		}
		if strings.HasPrefix(record.Headers().Get(stateHeader), "start ") {
			subjects = append(subjects, record.Subject())
		}
		meta, err := record.Metadata()
		if err != nil {
			return nil, err
		}
		pending = meta.NumPending
	}
	return subjects, nil
}
