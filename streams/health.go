package streams

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/fair"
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
	// Tenants are the ten that have stored the most, with their bytes.
	Tenants []fair.Share `json:"tenants"`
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
	// Doing is Running for each of its queues.
	Doing map[string]int `json:"doing"`
}

// doing adds up the runs under way, for each queue that a producer serves.
func doing(producers []ProducerHealth) map[string]int {
	runs := map[string]int{}
	for _, p := range producers {
		for _, queue := range p.Queues {
			if runs[queue] += p.Doing[queue]; p.Doing == nil { // an earlier release's
				runs[queue] += p.Running
			}
		}
	}
	return runs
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
	producers := sync.OnceValues(func() ([]ProducerHealth, error) { return s.producers(ctx) })
	group.Go(func() (err error) { h.Producers, err = producers(); return err })
	group.Go(func() (err error) { h.Queues, err = s.depths(ctx, producers); return err })
	h.Streams, h.Tenants = s.layout.Health(ctx), append([]fair.Share{}, s.layout.Heaviest()...)
	if err := group.Wait(); err != nil {
		return h, errors.Join(ErrUnavailable, err)
	}
	return h, nil
}

func (s *Store) depths(ctx context.Context, producers func() ([]ProducerHealth, error)) ([]QueueHealth, error) {
	return s.jobs.Depths(ctx, func() map[string]int {
		up, _ := producers() // those that do not answer do nothing
		return doing(up)
	})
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
