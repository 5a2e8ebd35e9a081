package runlog

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// withConsumer calls use with an ordered consumer: ephemeral, unacknowledged, and for the
// caller to check for gaps. nats.go's own would retry on a dead node and outlive us.
func (l *Log) withConsumer(ctx context.Context, stream string, config jetstream.ConsumerConfig, use func(jetstream.Consumer) error) error {
	making, cancel := context.WithTimeout(ctx, jet.ElectionWait)
	defer cancel()
	select {
	case l.consumers <- struct{}{}:
	case <-making.Done():
		return making.Err()
	}
	config.Name += "-" + rand.Text()[:16]
	config.AckPolicy, config.MemoryStorage, config.Replicas, config.InactiveThreshold = jetstream.AckNonePolicy, true, 1, 10*time.Second
	defer l.conn.Go(func() {
		dropping, cancel := context.WithTimeout(context.WithoutCancel(ctx), jet.TryTimeout)
		defer cancel()
		_ = l.conn.JS.DeleteConsumer(dropping, stream, config.Name) // else its inactive threshold removes it
		<-l.consumers
	})
	consumer, err := l.conn.JS.CreateConsumer(making, stream, config)
	if err != nil {
		return err
	}
	return use(consumer)
}
