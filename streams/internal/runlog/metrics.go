package runlog

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

type metrics struct {
	started, appended, resumes, replayed, gapRepairs      prometheus.Counter
	catchUps, segments, checkpoints, takeovers, handovers prometheus.Counter
	compacted                                             prometheus.Counter
	ended                                                 *prometheus.CounterVec
	firstEvent, append, delivery, resumeLag               prometheus.Histogram
}

func newMetrics(with prometheus.Registerer, p *pacer) *metrics {
	register := promauto.With(with)
	counter := func(name, help string) prometheus.Counter {
		return register.NewCounter(prometheus.CounterOpts{Namespace: "rejoin", Name: name, Help: help})
	}
	histogram := func(name, help string, buckets []float64) prometheus.Histogram {
		return register.NewHistogram(prometheus.HistogramOpts{Namespace: "rejoin", Name: name, Help: help, Buckets: buckets})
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
		compacted:   counter("compactions_total", "Runs moved from the log to the archive."),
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
	register.NewGaugeFunc(prometheus.GaugeOpts{
		Namespace: "rejoin", Name: "record_spacing_seconds", Help: "How long a run's events are gathered for a record, because the store is busy.",
	}, func() float64 { return p.spacing().Seconds() })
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
