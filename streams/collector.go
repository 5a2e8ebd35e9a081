package streams

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/rejoin-stream/rejoin/internal/fair"
)

// register adds the metrics that no one layer has.
func (s *Store) register() {
	register := promauto.With(s.opts.Metrics)
	gauge := func(name, help string, read func() float64) {
		register.NewGaugeFunc(prometheus.GaugeOpts{Namespace: "rejoin", Name: name, Help: help}, read)
	}
	gauge("subscriptions", "Core NATS subscriptions of this process.", func() float64 { return float64(s.conn.NC.NumSubscriptions()) })
	flag := func(name, help string, holds func() bool) {
		gauge(name, help, func() float64 {
			if holds() {
				return 1
			}
			return 0
		})
	}
	flag("nats_connected", "1 while this process is connected to NATS.", s.conn.NC.IsConnected)
	flag("store_writable", "1 while every stream takes writes.", func() bool { return s.conn.NC.IsConnected() && s.layout.Problem() == nil })
	gauge("store_fill_ratio", "How much of --max-store is used. New runs are refused from 0.85.", s.layout.Fill)
	gauge("memory_budget_ratio", "How much of this process's memory budget callers hold.", func() float64 { return float64(s.memory.Used()) / float64(s.memory.Most()) })
	fair.Report(s.opts.Metrics, "rejoin_tenant_memory_bytes", "What the heaviest tenants hold of this process's memory budget.", s.memory.Heaviest)
}

// collect adds the figures that all processes share.
func (s *Store) collect() {
	if s.opts.Metrics != nil {
		s.opts.Metrics.MustRegister(newStoreCollector(s))
		fair.Report(s.opts.Metrics, "rejoin_tenant_store_bytes", "About what the heaviest tenants have stored.", s.layout.Heaviest)
	}
}

// storeCollector asks NATS at each scrape for the figures that all processes share.
type storeCollector struct {
	store                         *Store
	depth, stranded, bytes, limit *prometheus.Desc
}

func newStoreCollector(s *Store) *storeCollector {
	return &storeCollector{
		store:    s,
		depth:    prometheus.NewDesc("rejoin_queue_depth", "Runs waiting for a producer.", []string{"queue"}, nil),
		stranded: prometheus.NewDesc("rejoin_queue_stranded", "Runs waiting for a backend, or a known task, that has no producer up.", []string{"queue"}, nil),
		bytes:    prometheus.NewDesc("rejoin_store_bytes", "Bytes in a stream.", []string{"stream"}, nil),
		limit:    prometheus.NewDesc("rejoin_store_limit_bytes", "The most bytes that a stream may hold, if the others left it the room.", []string{"stream"}, nil),
	}
}

func (c *storeCollector) Describe(out chan<- *prometheus.Desc) {
	out <- c.depth
	out <- c.stranded
	out <- c.bytes
	out <- c.limit
}

func (c *storeCollector) Collect(out chan<- prometheus.Metric) {
	s := c.store
	if !s.conn.NC.IsConnected() {
		return
	}
	ctx := s.conn.Context()
	queues, _ := s.depths(ctx, func() ([]ProducerHealth, error) { return s.producers(ctx) }) // what did not answer is left out of this scrape
	for _, q := range queues {
		name := strings.ToValidUTF8(q.Name, "?")
		out <- prometheus.MustNewConstMetric(c.depth, prometheus.GaugeValue, float64(q.Waiting), name)
		out <- prometheus.MustNewConstMetric(c.stranded, prometheus.GaugeValue, float64(q.Stranded), name)
	}
	for _, h := range s.layout.Health(ctx) {
		if h.Current > 0 {
			out <- prometheus.MustNewConstMetric(c.bytes, prometheus.GaugeValue, float64(h.Bytes), h.Name)
			out <- prometheus.MustNewConstMetric(c.limit, prometheus.GaugeValue, float64(h.MaxBytes), h.Name)
		}
	}
}
