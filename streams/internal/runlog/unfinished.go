package runlog

import (
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Unfinished lists the runs of one shard that have no end. It reads the last header of every run there.
func (l *Log) Unfinished(ctx context.Context, shard int) (refs []format.Ref, err error) {
	stream, name := format.RunStream(shard), "unfinished-"+rand.Text()[:16]
	making, cancel := context.WithTimeout(ctx, jet.ElectionWait)
	defer cancel()
	consumer, err := l.conn.JS.CreateConsumer(making, stream, jetstream.ConsumerConfig{
		Name: name, FilterSubject: "rejoin.run." + strconv.Itoa(shard) + ".>", DeliverPolicy: jetstream.DeliverLastPerSubjectPolicy, HeadersOnly: true,
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: 10 * time.Second,
	})
	if err != nil {
		return nil, err
	}
	defer l.dropConsumer(stream, name)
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

func (l *Log) dropConsumer(stream, name string) {
	ctx, cancel := context.WithTimeout(context.Background(), jet.TryTimeout)
	defer cancel()
	_ = l.conn.JS.DeleteConsumer(ctx, stream, name) // else its inactive threshold removes it
}
