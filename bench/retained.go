package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"path/filepath"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/streams/embedded"
)

// realRuns of those retained, the newest, are made by rejoin. To make a million so would take half an hour.
const realRuns = 5000

// settling ages the copies. A compactor that starts goes through the runs of the last 30 s, and they would all be among those.
const settling = 30 * time.Second

// retained measures a process that has just started on so many compacted runs.
func retained(stored int64) measurement {
	return func(ctx context.Context, t *trial) (res result, err error) {
		t.compactSoon()
		if err := t.start(ctx); err != nil {
			return nil, err
		}
		for _, step := range []func() error{
			func() error { return errors.Join(t.store(ctx, 0, 1, wholePushed), t.awaitCompacted(ctx, 0)) },
			func() error { return errors.Join(t.stopRejoin(ctx), t.copyRun(ctx, stored-realRuns)) },
			func() error {
				rig.Sleep(ctx, settling)
				return t.server.Start(ctx)
			},
			func() error {
				return errors.Join(t.store(ctx, stored-realRuns, stored, wholePushed), t.awaitCompacted(ctx, 0))
			},
			func() error { return t.stopRejoin(ctx) },
		} {
			if err := step(); err != nil {
				return nil, err
			}
		}
		begin := time.Now()
		if err := t.server.Start(ctx); err != nil {
			return nil, err
		}
		res = result{startUp: millis(time.Since(begin))}
		idle, err := t.usage()
		if err != nil {
			return nil, err
		}
		for figure, request := range map[metric]func(run int64) string{
			statusTime: func(run int64) string { return "GET " + runPath(run) },
			listTime:   func(int64) string { return "GET /v1/runs" },
		} {
			if res[figure], err = t.timeRequests(ctx, stored, request); err != nil {
				return nil, err
			}
		}
		used, err := t.usage()
		res[memory], res[memoryAfter] = idle.memory/(1<<20), used.memory/(1<<20)
		return res, err
	}
}

// copyRun stores the messages of run 0 again under each id up to count, as docs/formats.md describes them.
// The copies take the room of real runs, and give a status.
func (t *trial) copyRun(ctx context.Context, count int64) error {
	server, err := embedded.Start(embedded.Options{Dir: filepath.Join(t.server.Dir, ".rejoin")})
	if err != nil {
		return err
	}
	defer server.Close()
	nc, err := nats.Connect(server.URL())
	if err != nil {
		return err
	}
	defer nc.Close()
	js, err := jetstream.New(nc)
	if err != nil {
		return err
	}
	shard := func(run int64) uint32 { return crc32.ChecksumIEEE(fmt.Append(nil, "default.r", run)) % 4 }
	archived := func(run int64) string { return fmt.Sprintf("rejoin.archive.%d.default.r%d", shard(run), run) }
	for _, kind := range []struct {
		stream   string
		messages uint64
		subject  func(run int64) string
	}{
		{"REJOIN_INDEX", 1, func(int64) string { return "rejoin.index.default.%" }},
		{"REJOIN_THREADS", 1, func(run int64) string { return fmt.Sprint("rejoin.thread.default.t", run) }},
		{fmt.Sprint("REJOIN_ARCHIVE_", shard(0)), 2, archived},
	} {
		stream, err := js.Stream(ctx, kind.stream)
		originals := make([]*jetstream.RawStreamMsg, kind.messages)
		for i := uint64(0); err == nil && i < kind.messages; i++ {
			originals[i], err = stream.GetMsg(ctx, i+1)
		}
		for run := int64(1); err == nil && run < count; run++ {
			for _, m := range originals {
				copied := &nats.Msg{Subject: kind.subject(run), Data: bytes.Replace(m.Data, []byte(`"r0"`), fmt.Appendf(nil, `"r%d"`, run), 1)}
				if state := m.Header.Get("Rejoin"); state != "" {
					copied.Header = nats.Header{"Rejoin": {state}}
				}
				_, failure := js.PublishMsgAsync(copied, jetstream.WithStallWait(patience))
				err = errors.Join(err, failure)
			}
		}
		if err != nil {
			return err
		}
	}
	select {
	case <-js.PublishAsyncComplete():
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// timeRequests gives the median in milliseconds over runs from all parts of the store.
func (t *trial) timeRequests(ctx context.Context, stored int64, request func(run int64) string) (float64, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	c, err := dial(ctx, t.addr)
	if err != nil {
		return 0, err
	}
	times := make([]float64, 100*t.repeats)
	for i := range times {
		line := request(int64(i+1) * 104729 % stored)
		begin := time.Now()
		body, err := c.call(line, "", nil)
		times[i] = millis(time.Since(begin))
		if err != nil {
			return 0, err
		}
		if !bytes.Contains(body, []byte(`"completed"`)) {
			return 0, fmt.Errorf("%s: no completed run in %.300q", line, body)
		}
	}
	return median(times), nil
}
