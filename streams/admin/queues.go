package admin

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/jsm.go"
	"github.com/nats-io/jsm.go/api"

	"github.com/rejoin-stream/rejoin/streams"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jobs"
)

const (
	rollCall     = 500 * time.Millisecond
	maxProducers = 1024
)

// consumers returns the state of each of a stream's consumers, by name.
func (d *doctor) consumers(check string, stream *jsm.Stream) map[string]api.ConsumerInfo {
	states := map[string]api.ConsumerInfo{}
	silent, _, err := stream.EachConsumer(func(consumer *jsm.Consumer) {
		if state, err := consumer.LatestState(); err == nil {
			states[consumer.Name()] = state
		}
	})
	if err != nil || len(silent) > 0 {
		d.add(Failure, check, "the consumers of "+stream.Name()+" do not all answer", "bring the NATS nodes that hold them back")
	}
	return states
}

// producers returns those that answer a roll call.
func (d *doctor) producers() (all []streams.ProducerHealth) {
	answers, err := d.conn.SubscribeSync(d.conn.NewInbox())
	if err != nil || d.conn.PublishRequest(format.ProducersSubject, answers.Subject, nil) != nil {
		return nil
	}
	for deadline := time.Now().Add(rollCall); len(all) < maxProducers; {
		var p streams.ProducerHealth
		if msg, err := answers.NextMsg(time.Until(deadline)); err != nil || json.Unmarshal(msg.Data, &p) != nil {
			break
		}
		all = append(all, p)
	}
	return all
}

func (d *doctor) checkProducers(stream *jsm.Stream) {
	subjects, err := stream.ContainedSubjects()
	if err != nil {
		d.add(Failure, "producers", "cannot count the jobs: "+err.Error(), "look in the NATS servers' logs")
		return
	}
	unfinished := map[string]uint64{}
	for subject, count := range subjects {
		unfinished[format.QueueOf(subject)] += count
		d.live[format.TenantOf(subject)] += int64(count)
	}
	delete(unfinished, jobs.PushQueue)

	producers, consumers := d.producers(), d.consumers("producers", stream)
	for _, queue := range slices.Sorted(maps.Keys(unfinished)) {
		_, offered := consumers[queue]
		d.checkQueue(queue, int(min(unfinished[queue], 1<<30)), offered, producers)
	}
	if len(producers) == 0 && len(unfinished) == 0 {
		d.add(Warning, "producers", "none answers, so only pushed runs can work", "start `rejoin producer` or `rejoin serve`")
	}
	var running, capacity int
	for _, p := range producers {
		running, capacity = running+p.Running, capacity+p.Capacity
	}
	d.otherwise("producers", fmt.Sprintf("%d up, doing %d runs of a possible %d", len(producers), running, capacity))
}

func (d *doctor) checkQueue(queue string, unfinished int, offered bool, producers []streams.ProducerHealth) {
	if plain, err := url.PathUnescape(queue); err == nil {
		queue = plain // as producers name it
	}
	serving, free, waiting := 0, 0, unfinished
	for _, p := range producers {
		if slices.Contains(p.Queues, queue) {
			serving, waiting = serving+1, waiting-p.Doing[queue]
			if !p.Draining && !p.Exhausted {
				free++
			}
		}
	}
	name := strings.Replace(queue, "-", " ", 1) // "backend-openai" or "task-agent"
	switch {
	case serving == 0 && !offered && strings.HasPrefix(queue, "task-"): // any caller can make one up
		d.add(Warning, "producers", fmt.Sprintf("no producer has ever had %s (unfinished runs: %d)", name, unfinished),
			"start a worker that has it, unless the name is a mistake; those runs fail at the idle limit")
	case serving == 0:
		d.add(Failure, "producers", fmt.Sprintf("no producer has %s (unfinished runs: %d)", name, unfinished),
			"start a producer that has it, before those runs fail at the idle limit")
	case free == 0 && waiting > 0:
		d.add(Warning, "producers", fmt.Sprintf("every producer of %s is full or draining (waiting runs: %d)", name, waiting),
			"add a producer, or raise --max-runs or their memory limit")
	}
}

func (d *doctor) checkWebhook(notices *jsm.Stream) {
	for name, sender := range d.consumers("webhook", notices) {
		backlog := int(min(sender.NumPending, 1<<30)) + sender.NumAckPending
		switch {
		case backlog > 0 && sender.NumWaiting == 0 && sender.NumAckPending == 0:
			d.add(Warning, "webhook", fmt.Sprintf("no process is sending webhooks (waiting: %d)", backlog),
				"start one with --webhook or, if they are no longer wanted, run `nats consumer rm "+format.NoticeStream+" "+name+"`")
		case sender.NumRedelivered > 0 || backlog > manyNotices:
			d.add(Warning, "webhook", fmt.Sprintf("deliveries are failing or slow (waiting: %d)", backlog), "check that the --webhook URL answers 2xx; the sender's log has each failure")
		}
		d.otherwise("webhook", "deliveries are keeping up")
	}
}
