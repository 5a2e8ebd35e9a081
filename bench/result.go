package main

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A metric is named by its column heading.
type metric string

const (
	firstToken    metric = "first token ms"
	firstToken99  metric = "first token p99"
	eachToken     metric = "each token ms"
	eachToken99   metric = "each token p99"
	perSecond     metric = "a second"
	cpuEach       metric = "CPU µs each"
	ownCores      metric = "generator cores"
	memory        metric = "MiB"
	memoryAfter   metric = "MiB after look-ups"
	memoryEach    metric = "KiB a reader"
	p50           metric = "median ms"
	p99           metric = "p99 ms"
	coldFinished  metric = "finished, cold, ms"
	coldLive      metric = "live, cold, ms"
	warmLive      metric = "live, warm, ms"
	firstAttach   metric = "first attach ms"
	secondAttach  metric = "return ms"
	failures      metric = "failed"
	retried       metric = "told to retry"
	statusTime    metric = "status ms"
	listTime      metric = "list ms"
	startUp       metric = "start-up ms"
	diskEach      metric = "KB an answer"
	disk          metric = "disk MiB"
	runsDone      metric = "runs"
	heap          metric = "heap MiB"
	goroutines    metric = "goroutines"
	consumers     metric = "consumers"
	subscriptions metric = "subscriptions"
	natsMemory    metric = "NATS MiB"
)

func (m metric) early() metric { return "early " + m }

// A result holds the figures of one trial.
type result map[metric]float64

func (r result) String() string {
	var parts []string
	for _, m := range slices.Sorted(maps.Keys(r)) {
		parts = append(parts, fmt.Sprintf("%s %s", figure(r[m]), m))
	}
	return strings.Join(parts, "; ")
}

func values(results []result, m metric) (all []float64) {
	for _, r := range results {
		if value, ok := r[m]; ok {
			all = append(all, value)
		}
	}
	return all
}

func medians(results []result) result {
	middle := result{}
	for m := range results[0] {
		middle[m] = median(values(results, m))
	}
	return middle
}

// An outcome is what a scenario's trials gave, by row label.
type outcome struct {
	scenario
	results map[string][]result
	errors  map[string]error
}

type cell struct {
	row    string
	metric metric
}

// value is the median over trials, except that one failure in any trial must
// show. It is NaN for a row that was left out or had a faulty trial.
func (o outcome) value(c cell) float64 {
	all := values(o.results[c.row], c.metric)
	switch {
	case o.errors[c.row] != nil || len(all) == 0:
		return math.NaN()
	case c.metric == failures:
		return slices.Max(all)
	}
	return median(all)
}

// figure writes whole numbers with separators, and small ones to three digits.
func figure(value float64) string {
	switch {
	case math.IsNaN(value) || math.IsInf(value, 0):
		return "-"
	case value < 99.95:
		return strconv.FormatFloat(value, 'g', 3, 64)
	}
	text := strconv.FormatFloat(value, 'f', 0, 64)
	for at := len(text) - 3; at > 0; at -= 3 {
		text = text[:at] + "," + text[at:]
	}
	return text
}
