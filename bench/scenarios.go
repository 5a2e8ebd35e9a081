package main

import (
	"context"
	"slices"
)

// A measurement starts its trial's system and puts it to work.
type measurement func(context.Context, *trial) (result, error)

// A scenario is one table of the report.
type scenario struct {
	name, title string
	columns     []metric // the first is charted and shown with its range
	rows        []row
	targets     []target
	// once is for scenarios with a long set-up, which repeat only the timed part.
	once bool
}

type row struct {
	system, variant string
	measure         measurement
}

func (r row) label() string { return r.system + ", " + r.variant }

const (
	byUpload    = "upload"
	byDrip      = "upload by single events"
	byPost      = "POST"
	byWebSocket = "WebSocket"
	byProxy     = "proxy"
	// burst is the number of events in each write of a flat-out stream.
	burst = 16
)

// through is the row for a workload whose events come in by the named way.
func through(system, way string, w workload) row {
	w.readers = max(w.readers, 1)
	switch way {
	case byUpload:
		w.open, w.burst = pushed(viaUpload), burst
	case byDrip:
		w.open = pushed(viaUpload)
	case byWebSocket:
		w.open, w.burst = pushed(viaWebSocket), burst
	case byPost:
		w.open = pushed(viaPost)
	case byProxy:
		w.open = proxied
	}
	return row{system, way, w.measure}
}

var (
	flatOut = workload{runs: 1000}
	gentle  = workload{runs: 200, rate: 25}

	rateColumns    = []metric{perSecond, cpuEach, memory, ownCores}
	latencyColumns = []metric{p50, p99, cpuEach, memory}
)

func scenarios() []scenario {
	return []scenario{
		uploadScenario(), postScenario(), proxyScenario(), proxyLimitScenario(), latencyScenario(), fanOutScenario(),
		replayScenario(), scaleScenario(), stormScenario(),
		durable("durable", "Replicas and fsync: 1,000 runs, flat out", flatOut, rateColumns, byUpload, byPost),
		durable("durable-latency", "Replicas and fsync: 200 runs at 25 events a second", gentle, latencyColumns, byUpload),
		startsScenario(), storedScenario(), diskScenario(),
	}
}

func uploadScenario() scenario {
	ours, drip := through(rejoin, byUpload, flatOut), through(rejoin, byDrip, flatOut)
	posts, socket := through(nchan, byPost, flatOut), through(nchan, byWebSocket, flatOut)
	return scenario{
		name: "upload", title: "1,000 runs, a reader each, streamed in flat out", columns: rateColumns,
		rows: []row{ours, drip, posts, socket, through(nchanRedis, byWebSocket, flatOut)},
		targets: []target{
			{ratio(perSecond, ours, posts).atLeast(8)},
			{ratio(perSecond, drip, posts)},
			{ratio(perSecond, ours, socket)},
		},
	}
}

func postScenario() scenario {
	ours, theirs := through(rejoin, byPost, flatOut), through(nchanRedis, byPost, flatOut)
	return scenario{
		name: "post", title: "1,000 runs, a reader each, one POST an event, flat out", columns: rateColumns,
		rows:    []row{ours, theirs},
		targets: []target{{ratio(perSecond, ours, theirs).atLeast(1.25)}},
	}
}

func proxyScenario() scenario {
	w := workload{runs: 1000, readers: 1, rate: 50}
	ours, theirs, floor := through(rejoin, byProxy, w), through(resumable, byProxy, w), through(nginx, byProxy, w)
	w.open = resumed
	again := row{resumable, "resumed through Redis", w.measure}
	return scenario{
		name: "proxy", title: "1,000 proxied runs at 50 events a second",
		columns: []metric{cpuEach, perSecond, p50, p99, memory, ownCores},
		rows:    []row{ours, theirs, again, floor},
		targets: []target{
			{ratio(perSecond, ours, theirs).atLeast(3), ratio(cpuEach, ours, theirs).atMost(1.0 / 3)},
			{ratio(perSecond, ours, again).atLeast(3), ratio(cpuEach, ours, again).atMost(1.0 / 3)},
			{ratio(cpuEach, ours, floor)},
		},
	}
}

func proxyLimitScenario() scenario {
	ours, theirs, floor := through(rejoin, byProxy, flatOut), through(resumable, byProxy, flatOut), through(nginx, byProxy, flatOut)
	return scenario{
		name: "proxy-limit", title: "1,000 proxied runs, flat out", columns: rateColumns,
		rows:    []row{ours, theirs, floor},
		targets: []target{{ratio(perSecond, ours, theirs)}, {ratio(perSecond, ours, floor)}},
	}
}

func latencyScenario() scenario {
	upload, post := through(rejoin, byUpload, gentle), through(rejoin, byPost, gentle)
	theirs := through(nchanRedis, byPost, gentle)
	return scenario{
		name: "latency", title: "200 runs at 25 events a second", columns: latencyColumns,
		rows: []row{upload, post, theirs, through(nchanRedis, byWebSocket, gentle), through(nchan, byPost, gentle)},
		targets: []target{
			{ratio(p50, upload, theirs).atMost(1)},
			{ratio(p99, upload, theirs).atMost(2)},
			{ratio(p50, post, theirs).atMost(1)},
			{ratio(p99, post, theirs).atMost(2)},
		},
	}
}

func fanOutScenario() scenario {
	w := workload{runs: 1, readers: 5000, rate: 10}
	ours, theirs := through(rejoin, byPost, w), through(nchan, byPost, w)
	return scenario{
		name: "fanout", title: "One run at 10 events a second, 5,000 readers",
		columns: []metric{cpuEach, memoryEach, perSecond, p50, p99},
		rows:    []row{ours, theirs},
		targets: []target{{ratio(cpuEach, ours, theirs).atMost(1.25)}, {ratio(memoryEach, ours, theirs).atMost(2.5)}},
	}
}

func replayScenario() scenario {
	alone, among := row{rejoin, "written alone", replayAlone}, row{rejoin, "among 1,000 others", replayAmongOthers}
	s := scenario{
		name: "replay", title: "Replay of a run of 2,000 events", once: true,
		columns: []metric{coldFinished, coldLive, warmLive}, rows: []row{alone, among},
	}
	s.targets = []target{
		{ratio(coldFinished, among, alone).atMost(3)},
		{ratio(coldLive, among, alone).atMost(3)},
		{ratio(warmLive, among, alone)},
	}
	return s
}

func scaleScenario() scenario {
	spread := func(variant string, runs int) row {
		return row{rejoin, variant, workload{runs: runs, readers: 1, rate: 10_000 / float64(runs), open: pushed(viaUpload)}.measure}
	}
	few, some, many := spread("500 runs", 500), spread("2,500 runs", 2500), spread("5,000 runs", 5000)
	return scenario{
		name: "scale", title: "10,000 events a second over more and more runs",
		columns: []metric{cpuEach, memory, memoryEach, perSecond, p99}, rows: []row{few, some, many},
		targets: []target{
			{ratio(cpuEach, many, few).atMost(1.5)},
			// Linear or better: a run costs no more among many, give or take a GC cycle.
			{ratio(memoryEach, many, few).atMost(1.2)},
			{ratio(memoryEach, many, some).atMost(1.2)},
		},
	}
}

func stormScenario() scenario {
	r := row{rejoinR3, "5,000 runs", storm}
	return scenario{
		name: "storm", title: "5,000 readers of a killed gateway return at once",
		columns: []metric{secondAttach, firstAttach, failures, retried}, rows: []row{r},
		targets: []target{
			{comparison{of: cell{r.label(), failures}}.atMost(0)},
			{comparison{of: cell{r.label(), secondAttach}, to: cell{r.label(), firstAttach}}.atMost(3)},
		},
	}
}

func durable(name, title string, w workload, columns []metric, ways ...string) scenario {
	s := scenario{name: name, title: title, columns: columns}
	for _, way := range ways {
		for _, system := range []string{rejoinAlways, rejoinR3, rejoinR3Always} {
			s.rows = append(s.rows, through(system, way, w))
		}
	}
	return s
}

func startsScenario() scenario {
	return scenario{
		name: "starts", title: "Runs a second, 64 requests at a time", columns: rateColumns,
		rows: []row{
			{rejoin, "start only", stepRate(startOnly)},
			{rejoin, "whole proxied run of one event", stepRate(wholeProxied)},
			{rejoinR3, "start only", stepRate(startOnly)},
		},
	}
}

func storedScenario() scenario {
	few, many := row{rejoin, "10,000 runs", lookUps(10_000)}, row{rejoin, "100,000 runs", lookUps(100_000)}
	timed := []metric{statusTime, listTime, threadListTime}
	s := scenario{
		name: "stored", title: "Look-ups among stored runs", once: true,
		columns: slices.Concat(timed, []metric{memory}), rows: []row{few, many},
	}
	for _, figure := range timed {
		s.targets = append(s.targets, target{ratio(figure, many, few).atMost(2)})
	}
	return s
}

func diskScenario() scenario {
	return scenario{
		name: "disk", title: "Bytes on disk for finished runs", once: true,
		columns: []metric{bytesPerEvent, bytesPerRun},
		rows: []row{
			{rejoin, "1,000 events, 1 a record", diskUse(64, 1000, 1)},
			{rejoin, "1,000 events, 10 a record", diskUse(64, 1000, 10)},
			{rejoin, "1 event", diskUse(2000, 1, 1)},
		},
	}
}

func soakScenario() scenario {
	r := row{rejoin, "200 live runs", soak}
	s := scenario{name: "soak", title: "Soak with churn", once: true, columns: []metric{runsDone}, rows: []row{r}}
	for _, figure := range []metric{heap, goroutines, consumers, subscriptions, natsMemory} {
		s.columns = append(s.columns, figure.early(), figure)
		growth := comparison{of: cell{r.label(), figure}, to: cell{r.label(), figure.early()}}
		if figure != natsMemory {
			growth = growth.atMost(1.2)
		}
		s.targets = append(s.targets, target{growth})
	}
	return s
}
