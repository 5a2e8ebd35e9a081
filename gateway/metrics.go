package gateway

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

type metrics struct {
	readers    prometheus.Gauge
	slowCloses prometheus.Counter
	refusals   *prometheus.CounterVec
}

func newMetrics(registry prometheus.Registerer) metrics {
	register := promauto.With(registry)
	m := metrics{
		readers:    register.NewGauge(prometheus.GaugeOpts{Name: "rejoin_readers", Help: "Streams that this gateway is sending."}),
		slowCloses: register.NewCounter(prometheus.CounterOpts{Name: "rejoin_slow_reader_closes_total", Help: "Readers closed at the write timeout."}),
		refusals:   register.NewCounterVec(prometheus.CounterOpts{Name: "rejoin_refusals_total", Help: "Requests refused, by error code."}, []string{"code"}),
	}
	// Alerts take rates of these, which need a zero to start from.
	for _, code := range []string{"store_full", "unavailable", "too_many_readers", "too_many_bodies", "memory_full", "too_many_runs", "rate_limited"} {
		m.refusals.WithLabelValues(code)
	}
	return m
}

func (c *call) scrape() error {
	return c.timed(promhttp.HandlerFor(c.opts.Metrics, promhttp.HandlerOpts{}))
}
