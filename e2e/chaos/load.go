package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// requestLimit is how long a client waits before it tries the other gateway.
const requestLimit = 5 * time.Second

// shortestRun keeps runs that fail at once, as new ones do while the backend is down, from flooding the store.
const shortestRun = time.Second

// load keeps a number of runs going, each replaced as soon as it ends.
type load struct {
	seed     uint64
	gateways []*rig.Client
	slots    sync.WaitGroup
	abandon  context.CancelFunc
	// closing is closed when no more runs should start and the rest should hurry.
	closing   chan struct{}
	powerCuts atomic.Int32

	mu        sync.Mutex
	histories map[string]*history
	// heard holds the time of each current reader's latest event.
	heard map[*reader]time.Time
}

func newLoad(seed uint64) *load {
	return &load{seed: seed, closing: make(chan struct{}), histories: map[string]*history{}, heard: map[*reader]time.Time{}}
}

func (l *load) start(ctx context.Context, gateways []*rig.Client, runs int) {
	l.gateways = gateways
	ctx, l.abandon = context.WithCancel(ctx)
	for slot := range runs {
		l.slots.Go(func() {
			for n := 0; ctx.Err() == nil && !l.isClosing(); n++ {
				random := rand.New(rand.NewPCG(l.seed, uint64(slot+1)<<32|uint64(n)))
				began := time.Now()
				l.do(ctx, &history{ID: fmt.Sprintf("r%d-%d", slot, n), Plan: newPlan(random)}, random)
				l.pace(ctx, shortestRun-time.Since(began))
			}
		})
	}
}

func newPlan(random *rand.Rand) plan {
	sources := []source{checkpoints, checkpoints, checkpoints, checkpoints, plain, lastEventID, fromScratch, posted, uploaded, uploaded}
	p := plan{
		Source:  sources[random.IntN(len(sources))],
		Burst:   1 + random.IntN(3),
		Pause:   time.Duration(200+random.IntN(200)) * time.Millisecond,
		Readers: 1 + random.IntN(4)/3,
	}
	bursts := 15 + random.IntN(40)
	switch p.Source {
	case checkpoints:
		p.SaveEvery = 3 + random.IntN(8)
	case plain, fromScratch:
		bursts /= 4 // a draining producer has to wait for these
	case lastEventID:
		bursts /= 2
	case posted, uploaded:
	}
	p.Events = bursts * p.Burst
	p.Truncate = !p.Source.pushed() && random.IntN(15) == 0
	if random.IntN(8) == 0 {
		p.CancelAfter = time.Duration(1+random.IntN(bursts)) * p.Pause
	}
	return p
}

func (l *load) isClosing() bool {
	select {
	case <-l.closing:
		return true
	default:
		return false
	}
}

// pace waits for d, or less once the load is closing.
func (l *load) pace(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-l.closing:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// do carries out one run's plan and returns when its readers are done.
func (l *load) do(ctx context.Context, h *history, random *rand.Rand) {
	h.Life.From = time.Now()
	cuts := l.powerCuts.Load()
	defer func() { h.Life.To = time.Now() }()
	h.Readers = make([]reading, h.Plan.Readers)
	l.mu.Lock()
	l.histories[h.ID] = h
	l.mu.Unlock()
	readers := make([]*reader, h.Plan.Readers)
	for i := range readers {
		readers[i] = l.newReader(h, i, random.Uint64())
		defer readers[i].leave()
	}

	request := rig.Object{"id": h.ID}
	if !h.Plan.Source.pushed() {
		request["backend"], request["body"] = h.Plan.Source, rig.Object{}
		if h.Plan.Source == checkpoints { // large enough to be compressed, and stored apart
			request["body"] = rig.Object{"history": strings.Repeat("history ", 500)}
		}
	}
	first := random.IntN(2)
	if _, err := l.post(ctx, first, "/v1/runs", request); err != nil {
		h.refused("start", err)
		rig.Sleep(ctx, time.Second)
		return
	}
	h.update(func() { h.Started = time.Now() })
	var reading, parts sync.WaitGroup
	defer parts.Wait()
	for _, r := range readers {
		reading.Go(func() { r.follow(ctx) })
	}
	unread, read := context.WithCancel(ctx)
	parts.Go(func() { reading.Wait(); read() })
	if h.Plan.Source.pushed() {
		parts.Go(func() {
			l.push(ctx, h, first)
			// If a power cut has taken the end back, only the idle limit would free a reader that had yet to get it.
			for rig.Sleep(unread, requestLimit) {
				if l.powerCuts.Load() != cuts {
					l.cancel(ctx, h, first)
				}
			}
		})
	}
	if h.Plan.CancelAfter > 0 && l.pace(ctx, h.Plan.CancelAfter) {
		l.cancel(ctx, h, first+1)
	}
}

func (l *load) cancel(ctx context.Context, h *history, gateway int) {
	h.update(func() { h.CancelSent = true })
	run, err := l.post(ctx, gateway, rig.RunPath(h.ID)+"/cancel", rig.Object{})
	if err != nil {
		h.refused("cancel", err)
		return
	}
	h.update(func() { h.Told = append(h.Told, told{run.Status, time.Now()}) })
}

// lostToCancel reports whether err is the conflict that a cancel explains.
func lostToCancel(h *history, err error) bool {
	reply, answered := errors.AsType[rig.StatusError](err)
	h.mu.Lock()
	defer h.mu.Unlock()
	return answered && reply.Status == http.StatusConflict && h.CancelSent
}

func (l *load) post(ctx context.Context, gateway int, path string, body any) (run rig.Run, err error) {
	err = l.insist(ctx, gateway, requestLimit, func(ctx context.Context, g *rig.Client) error { return g.Post(ctx, path, body, &run) })
	return run, err
}

// insist repeats a request on each gateway in turn for as long as it gets no
// answer or a 503. Any other answer is final.
func (l *load) insist(ctx context.Context, gateway int, limit time.Duration, request func(context.Context, *rig.Client) error) error {
	for ; ; gateway++ {
		try, cancel := context.WithTimeout(ctx, limit)
		err := request(try, l.gateways[gateway%len(l.gateways)])
		cancel()
		reply, answered := errors.AsType[rig.StatusError](err)
		if err == nil || answered && reply.Status != http.StatusServiceUnavailable || !rig.Sleep(ctx, retryPause) {
			return err
		}
	}
}

// flowing waits until every reader has had an event, and then another: the first
// may have been left over from before a fault.
func (l *load) flowing(ctx context.Context) error {
	if err := l.heardSince(ctx, time.Now()); err != nil {
		return err
	}
	return l.heardSince(ctx, time.Now())
}

func (l *load) heardSince(ctx context.Context, since time.Time) error {
	return rig.Until(ctx, recoveryLimit, func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		if len(l.histories) == 0 {
			return errors.New("no run has started")
		}
		for r, at := range l.heard {
			if at.Before(since) {
				return fmt.Errorf("a reader of %s has had nothing for %s", r.history.ID, time.Since(at).Round(time.Second))
			}
		}
		return nil
	})
}

// finish lets the live runs end, then reads every run afresh.
func (l *load) finish(ctx context.Context, faults []fault) []*history {
	close(l.closing)
	deadline := time.AfterFunc(recoveryLimit, l.abandon)
	defer deadline.Stop()
	l.slots.Wait()
	l.abandon()

	ctx, cancel := context.WithTimeout(ctx, recoveryLimit)
	defer cancel()
	var all []*history
	var audits errgroup.Group
	audits.SetLimit(16)
	for _, h := range l.histories { // nothing adds to it any more
		gateway := len(all)
		all = append(all, h)
		audits.Go(func() error {
			if err := l.audit(ctx, h, gateway, faults); err != nil {
				h.refused("reading it afresh", err)
			}
			return nil
		})
	}
	_ = audits.Wait() // their errors are in the histories
	return all
}

// audit gets one try: with every fault over, nothing may fail.
func (l *load) audit(ctx context.Context, h *history, gateway int, faults []fault) (err error) {
	one, other := l.gateways[gateway%2], l.gateways[(gateway+1)%2]
	h.Final, err = one.Run(ctx, h.ID)
	if h.Vanished = codeOf(err) == "not_found"; h.Vanished {
		return nil
	}
	// An end that a power cut took back has nobody waiting for the next one.
	if err == nil && !h.Final.Ended() && slices.ContainsFunc(faults, func(f fault) bool { return f.Flushed != nil && f.overlaps(h.Life) }) {
		if h.Plan.Source.pushed() {
			l.cancel(ctx, h, gateway)
		}
		_ = rig.Until(ctx, recoveryLimit/2, func() error { // the checker reports a run that has not ended
			if h.Final, err = one.Run(ctx, h.ID); err == nil && !h.Final.Ended() {
				return errors.New("it has not ended")
			}
			return nil
		})
	}
	if err != nil || !h.Final.Ended() {
		return err
	}
	var times struct {
		EndedAt time.Time `json:"ended_at"`
	}
	if err := one.Get(ctx, rig.RunPath(h.ID), &times); err != nil {
		return err
	}
	h.EndedAt = times.EndedAt
	if h.Replay, err = readAll(ctx, one, rig.RunPath(h.ID)+"/events"); err != nil || h.Final.Status != "completed" {
		return err
	}
	h.RawReplay, err = readAll(ctx, other, rig.RunPath(h.ID)+"/stream")
	return err
}

func readAll(ctx context.Context, g *rig.Client, path string) ([]rig.Event, error) {
	stream, err := g.Open(ctx, http.MethodGet, path, nil)
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	var events []rig.Event
	for {
		event, err := stream.Next()
		if errors.Is(err, io.EOF) {
			return events, nil
		} else if err != nil {
			return events, err
		}
		if event.Name != "rejoin.live" {
			events = append(events, event)
		}
	}
}
