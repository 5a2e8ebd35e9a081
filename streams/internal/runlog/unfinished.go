package runlog

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Unfinished lists the runs of one shard that have no end. It reads the last header of every run there.
func (l *Log) Unfinished(ctx context.Context, shard int) (refs []format.Ref, err error) {
	config := jetstream.ConsumerConfig{
		Name: "unfinished", FilterSubject: "rejoin.run." + strconv.Itoa(shard) + ".>", DeliverPolicy: jetstream.DeliverLastPerSubjectPolicy, HeadersOnly: true,
	}
	err = l.withConsumer(ctx, format.RunStream(shard), config, func(consumer jetstream.Consumer) error {
		refs, err = l.withoutEnd(ctx, consumer)
		return err
	})
	return refs, err
}

func (l *Log) withoutEnd(ctx context.Context, consumer jetstream.Consumer) (refs []format.Ref, err error) {
	headers, err := consumer.Messages()
	if err != nil {
		return nil, err
	}
	defer headers.Stop()
	defer context.AfterFunc(ctx, headers.Stop)()
	for n, pending := uint64(1), consumer.CachedInfo().NumPending; pending > 0; n++ {
		msg, err := headers.Next(jetstream.NextMaxWait(2 * jet.TryTimeout))
		if err != nil {
			return nil, err
		}
		meta, err := msg.Metadata()
		if err != nil || meta.Sequence.Consumer != n {
			return nil, fmt.Errorf("%w: a header was lost on the way", jet.ErrUnavailable)
		}
		pending = min(pending-1, meta.NumPending)
		kind, _, _ := strings.Cut(msg.Headers().Get(jet.Header), " ")
		if r, ok := format.RefOf(l.layout.Settings().Shards, msg.Subject()); ok && kind != string(format.KindEnd) && kind != string(format.KindCancel) {
			refs = append(refs, r)
		}
	}
	return refs, nil
}
