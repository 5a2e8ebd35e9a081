package main

import (
	"context"
)

// A measurement starts its trial's system and puts it to work.
type measurement func(context.Context, *trial) (result, error)

// A scenario is one table of the report.
type scenario struct {
	name, title string
	columns     []metric // the first is charted and shown with its range
	rows        []row
	// once is for scenarios with a long set-up, which repeat only the timed part.
	once bool
}

type row struct {
	system, variant string
	measure         measurement
	// baseline says that rejoin is the other build.
	baseline bool
}

func newRow(system, variant string, measure measurement) row {
	return row{system: system, variant: variant, measure: measure}
}

func (r row) label() string {
	if r.baseline {
		return "baseline " + r.system + ", " + r.variant
	}
	return r.system + ", " + r.variant
}

const (
	byUpload    = "upload"
	byPost      = "POST"
	byWebSocket = "WebSocket"
	byProxy     = "proxy"
	compacting  = "compacting meanwhile"
	// burst is the number of events in each write of a flat-out stream.
	burst = 16
)

// through is the row for a workload whose events come in by the named way.
func through(system, way string, w workload) row {
	w.readers = max(w.readers, 1)
	switch way {
	case byUpload:
		w.open, w.burst = pushed(viaUpload), burst
	case byWebSocket:
		w.open, w.burst = pushed(viaWebSocket), burst
	case byPost:
		w.open = pushed(viaPost)
	}
	return newRow(system, way, w.measure)
}

func chatScenario(name, title string, w chat, systems ...string) scenario {
	s := scenario{name: name, title: title, columns: []metric{firstToken, firstToken99, eachToken, eachToken99, cpuEach, memory}}
	for _, system := range systems {
		s.rows = append(s.rows, newRow(system, byProxy, w.measure))
		if system == rejoin && w.callers >= 100 {
			s.rows = append(s.rows, newRow(system, compacting, w.measureCompacting))
		}
	}
	return s
}

func scenarios() []scenario {
	flatOut, crowd := workload{runs: 1000}, workload{runs: 1, readers: 5000, rate: 10}
	rateColumns := []metric{perSecond, cpuEach, memory}
	return []scenario{
		chatScenario("chat", "100 answers at once", chat{100, 50_000}, rejoin, resumable, nginx),
		chatScenario("chat-busy", "500 answers at once", chat{500, 50_000}, rejoin, resumable, nginx),
		chatScenario("chat-durable", "100 answers at once, on three replicas with fsync", chat{100, 50_000}, rejoinR3Always),
		chatScenario("chat-large", "10 answers at once, to requests of 1 MB", chat{10, 1_000_000}, rejoin, resumable, nginx),
		{
			name: "upload", title: "1,000 pushed runs, a reader each, streamed in flat out", columns: rateColumns,
			rows: []row{through(rejoin, byUpload, flatOut), through(nchan, byWebSocket, flatOut)},
		}, {
			name: "post", title: "1,000 pushed runs, a reader each, one POST an event", columns: rateColumns,
			rows: []row{through(rejoin, byPost, flatOut), through(nchanRedis, byPost, flatOut)},
		}, {
			name: "fanout", title: "One run at 10 events a second, 5,000 readers", columns: []metric{cpuEach, memoryEach, p50, p99},
			rows: []row{through(rejoin, byPost, crowd), through(nchan, byPost, crowd)},
		}, {
			name: "replay", title: "Replay of a run of 2,000 events", once: true, columns: []metric{coldFinished, coldLive, warmLive},
			rows: []row{newRow(rejoin, "written alone", replayAlone), newRow(rejoin, "among 1,000 others", replayAmongOthers)},
		}, {
			name: "storm", title: "5,000 readers of a killed gateway return at once", columns: []metric{secondAttach, firstAttach, failures, retried},
			rows: []row{newRow(rejoinR3, "5,000 runs", storm)},
		}, {
			name: "stalled", title: "Twenty stalled readers of an 80 MB run", columns: []metric{memory},
			rows: []row{newRow(rejoin, "the gateway", stalledReaders)},
		}, {
			name: "disk", title: "Disk for a finished answer of 500 tokens to a request of 100 KB", once: true, columns: []metric{diskEach},
			rows: []row{
				newRow(rejoin, "not yet compacted", diskUse(false, false)),
				newRow(rejoin, "every run ended", diskUse(true, false)),
				newRow(rejoin, "older runs still live", diskUse(true, true)),
			},
		}, {
			name: "retained", title: "A restart on finished runs", once: true, columns: []metric{startUp, memory, memoryAfter, statusTime, listTime},
			rows: []row{newRow(rejoin, "100,000 runs", retained(100_000)), newRow(rejoin, "1,000,000 runs", retained(1_000_000))},
		},
	}
}

func soakScenario() scenario {
	s := scenario{name: "soak", title: "Soak with churn", once: true, columns: []metric{runsDone}, rows: []row{newRow(rejoin, "20 live runs", soak)}}
	for _, figure := range []metric{disk, heap, natsMemory, goroutines, consumers, subscriptions} {
		s.columns = append(s.columns, figure.early(), figure)
	}
	return s
}
