package streams

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

type metrics struct {
	started, appended, resumes, replayed, gapRepairs      prometheus.Counter
	catchUps, segments, checkpoints, takeovers, handovers prometheus.Counter
	ended                                                 *prometheus.CounterVec
	firstEvent, append, delivery, resumeLag               prometheus.Histogram
}

func newMetrics(s *Store) *metrics {
	register := promauto.With(s.opts.Metrics)
	counter := func(name, help string) prometheus.Counter {
		return register.NewCounter(prometheus.CounterOpts{Namespace: "rejoin", Name: name, Help: help})
	}
	histogram := func(name, help string, buckets []float64) prometheus.Histogram {
		return register.NewHistogram(prometheus.HistogramOpts{Namespace: "rejoin", Name: name, Help: help, Buckets: buckets})
	}
	gauge := func(name, help string, read func() float64) {
		register.NewGaugeFunc(prometheus.GaugeOpts{Namespace: "rejoin", Name: name, Help: help}, read)
	}
	gauge("subscriptions", "Core NATS subscriptions of this process.", func() float64 { return float64(s.conn.NC.NumSubscriptions()) })
	gauge("nats_connected", "1 while this process is connected to NATS.", func() float64 {
		if s.conn.NC.IsConnected() {
			return 1
		}
		return 0
	})
	if s.opts.Manage && s.opts.Metrics != nil {
		s.opts.Metrics.MustRegister(newStoreCollector(s))
	}
	latency := prometheus.ExponentialBuckets(0.00025, 2, 17)
	m := &metrics{
		started:     counter("runs_started_total", "Runs created."),
		appended:    counter("events_appended_total", "Events stored."),
		resumes:     counter("resumes_total", "Reads that began at a cursor."),
		replayed:    counter("replayed_events_total", "Events that readers got from the store instead of live."),
		gapRepairs:  counter("gap_repairs_total", "Times that a reader fetched live records that had not reached it."),
		catchUps:    counter("catchups_total", "Ordered consumers made for catching up."),
		segments:    counter("segments_total", "Segments stored."),
		checkpoints: counter("checkpoints_total", "Checkpoints stored."),
		takeovers:   counter("takeovers_total", "Runs taken over from a lost producer."),
		handovers:   counter("handovers_total", "Runs handed over by a draining producer."),
		ended: register.NewCounterVec(prometheus.CounterOpts{
			Namespace: "rejoin", Name: "runs_ended_total", Help: "Runs ended, by outcome.",
		}, []string{"status", "reason"}),
		firstEvent: histogram("first_event_seconds", "Time from a run's creation to its first stored event.", prometheus.ExponentialBuckets(0.005, 2, 16)),
		append:     histogram("append_seconds", "Time to store one record.", latency),
		delivery:   histogram("delivery_seconds", "Time from a record's storing to its handing to a live reader.", latency),
		resumeLag:  histogram("resume_lag_events", "Events that a resuming reader was behind.", prometheus.ExponentialBuckets(1, 4, 10)),
	}
	// A series that first appears at 1 would hide that first end from rate().
	for status, reasons := range map[format.Status][]format.Reason{
		format.Completed: {""},
		format.Cancelled: {format.Requested, format.Replaced},
		format.Failed:    {format.BackendError, format.BackendUnreachable, format.Truncated, format.Stalled, format.TimedOut, format.ProducerLost, format.TaskError, format.EventTooLarge, format.RunTooLarge},
	} {
		for _, reason := range reasons {
			m.ended.WithLabelValues(string(status), string(reason))
		}
	}
	return m
}

// storeCollector asks NATS at each scrape for the figures that all processes share.
type storeCollector struct {
	store               *Store
	depth, bytes, limit *prometheus.Desc
}

func newStoreCollector(s *Store) *storeCollector {
	return &storeCollector{
		store: s,
		depth: prometheus.NewDesc("rejoin_queue_depth", "Runs waiting for a producer.", []string{"queue"}, nil),
		bytes: prometheus.NewDesc("rejoin_store_bytes", "Bytes in a stream.", []string{"stream"}, nil),
		limit: prometheus.NewDesc("rejoin_store_limit_bytes", "The most bytes that a stream may hold.", []string{"stream"}, nil),
	}
}

func (c *storeCollector) Describe(out chan<- *prometheus.Desc) {
	out <- c.depth
	out <- c.bytes
	out <- c.limit
}

func (c *storeCollector) Collect(out chan<- prometheus.Metric) {
	s := c.store
	if !s.conn.NC.IsConnected() {
		return
	}
	queues, _ := s.queues(s.conn.Context()) // what did not answer is left out of this scrape
	for _, q := range queues {
		out <- prometheus.MustNewConstMetric(c.depth, prometheus.GaugeValue, float64(q.Waiting), strings.ToValidUTF8(q.Name, "?"))
	}
	for _, h := range s.layout.Health(s.conn.Context()) {
		if h.Current > 0 {
			out <- prometheus.MustNewConstMetric(c.bytes, prometheus.GaugeValue, float64(h.Bytes), h.Name)
			out <- prometheus.MustNewConstMetric(c.limit, prometheus.GaugeValue, float64(h.MaxBytes), h.Name)
		}
	}
}
