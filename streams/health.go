package streams

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// rollCall is how long producers have to answer, and maxProducers how many are heard.
	rollCall     = 200 * time.Millisecond
	maxProducers = 1024
)

// Health is how the producers, streams and queues stand.
type Health struct {
	Producers []ProducerHealth `json:"producers"`
	Streams   []StreamHealth   `json:"streams"`
	Queues    []QueueHealth    `json:"queues"`
}

// ProducerHealth is one producer's account of itself.
type ProducerHealth struct {
	Name     string `json:"name"`
	Running  int    `json:"running"`
	Capacity int    `json:"capacity"`
	Draining bool   `json:"draining"`
	// Exhausted means that it takes no runs, for want of room or memory.
	Exhausted bool `json:"exhausted"`
	// Memory is what the process needs and MemoryLimit what it may have, in bytes.
	Memory      uint64   `json:"memory"`
	MemoryLimit uint64   `json:"memory_limit"`
	Queues      []string `json:"queues"`
}

// Announce answers roll calls with what report returns, until stop.
func (s *Store) Announce(report func() ProducerHealth) (stop func(), err error) {
	return s.conn.Listen(format.ProducersSubject, func(msg *nats.Msg) {
		if string(msg.Data) != format.FormerProducers {
			_ = msg.Respond(format.MustJSON(report()))
		}
	})
}

// Health asks NATS and the producers how they stand.
func (s *Store) Health(ctx context.Context) (h Health, err error) {
	if err := s.conn.Ping(ctx); err != nil {
		return h, err
	}
	var group errgroup.Group
	group.Go(func() (err error) { h.Producers, err = s.producers(ctx); return err })
	group.Go(func() (err error) { h.Queues, err = s.jobs.Depths(ctx); return err })
	h.Streams = s.layout.Health(ctx)
	if err := group.Wait(); err != nil {
		return h, errors.Join(ErrUnavailable, err)
	}
	return h, nil
}

func (s *Store) producers(ctx context.Context) ([]ProducerHealth, error) {
	answers, inbox := make(chan *nats.Msg, maxProducers), s.conn.NC.NewInbox()
	sub, err := s.conn.NC.ChanSubscribe(inbox, answers)
	if err != nil {
		return nil, err
	}
	err = errors.Join(s.conn.NC.PublishRequest(format.ProducersSubject, inbox, nil), jet.Sleep(ctx, rollCall))
	// NATS itself answers if there is no producer. So silence means that they, or we, are busy.
	for waited := rollCall; err == nil && len(answers) == 0 && waited < jet.TryTimeout; waited += rollCall {
		err = jet.Sleep(ctx, rollCall)
	}
	err = errors.Join(err, sub.Unsubscribe())
	all := []ProducerHealth{}
	for range len(answers) {
		var p ProducerHealth
		if json.Unmarshal((<-answers).Data, &p) == nil {
			all = append(all, p)
		}
	}
	slices.SortFunc(all, func(a, b ProducerHealth) int { return cmp.Compare(a.Name, b.Name) })
	return all, err
}
