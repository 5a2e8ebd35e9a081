// Package producer does runs: it takes them from the queue, calls a [Task] for
// each, and ends each with a true status.
//
// A run outlives its producer. If the process dies, another producer calls the
// task again, with the last checkpoint, and readers are told to forget what came
// after it. If the process drains, the run moves at its next checkpoint and
// nothing is repeated. Work since the last checkpoint may thus be done twice,
// but only one producer's events are ever stored.
package producer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams"
)

// abandonWait is how long tasks get to return once the drain has timed out.
const abandonWait = 5 * time.Second

// Options configure a [Producer]. A zero field takes the default.
type Options struct {
	// Name shows in health reports and timelines. The default is the host name and process id.
	Name string
	// MaxRuns caps the runs done at once. The default is 10,000. Once there are users or several
	// tenants, the last eighth is kept for those who have few, and who has the fewest goes first.
	MaxRuns int
	// MaxAttempts is how often a run may lose its producer or its backend before it fails. The default is 3.
	MaxAttempts int
	// Lease is how soon a dead producer's runs are taken over. The default is 15 seconds.
	Lease time.Duration
	// DrainTimeout is how long runs get to finish or reach a checkpoint. The default is 1 hour.
	DrainTimeout time.Duration
	Logger       *slog.Logger
	Metrics      prometheus.Registerer
}

// Producer does the runs of the tasks and backends registered with it.
type Producer struct {
	store  *streams.Store
	opts   Options
	log    *slog.Logger
	memory memory
	slots  *fair.Pool
	tokens *tokens

	mu       sync.Mutex
	handlers map[string]*handler
	started  bool

	jobs, running atomic.Int64 // those in hand, and those among them that have had their turn
	work          sync.WaitGroup
	draining      chan struct{}
}

// handler is how the runs of one queue are done.
type handler struct {
	queue  *streams.Queue
	task   Task
	limits streams.Limits
	// fault is the reason for an error that names none.
	fault streams.Reason
	// salvage, if set, may end an interrupted run instead of having it done again.
	salvage func(context.Context, *streams.Run, streams.Progress) (*streams.End, error)
	// continues says that the task takes up after the last stored event, so nothing is rewound.
	continues bool
	// cleanup, if set, is called when the producer has stopped.
	cleanup func()
	running atomic.Int64
}

// New returns a producer with nothing registered.
func New(store *streams.Store, opts Options) *Producer {
	host, _ := os.Hostname()
	opts.Name = cmp.Or(opts.Name, fmt.Sprintf("%s-%d", host, os.Getpid()))
	opts.MaxRuns = cmp.Or(opts.MaxRuns, 10000)
	opts.MaxAttempts = cmp.Or(opts.MaxAttempts, 3)
	opts.Lease = cmp.Or(opts.Lease, 15*time.Second)
	opts.DrainTimeout = cmp.Or(opts.DrainTimeout, time.Hour)
	p := &Producer{
		store: store, opts: opts, log: cmp.Or(opts.Logger, slog.Default()), memory: newMemory(),
		slots:    fair.NewPool("this producer's room", opts.MaxRuns),
		handlers: map[string]*handler{}, draining: make(chan struct{}),
	}
	register := promauto.With(opts.Metrics)
	p.tokens = newTokens(register)
	register.NewGaugeFunc(prometheus.GaugeOpts{Name: "rejoin_producer_runs", Help: "Runs that this producer is doing."},
		func() float64 { return float64(p.running.Load()) })
	register.NewGauge(prometheus.GaugeOpts{Name: "rejoin_producer_capacity", Help: "The most runs that this producer does at once."}).
		Set(float64(opts.MaxRuns))
	fair.Report(opts.Metrics, "rejoin_tenant_runs", "Runs of the heaviest tenants that this producer is doing.", p.slots.Heaviest)
	return p
}

// Handle registers the task that does runs started with this name. Call it before [Producer.Run].
func (p *Producer) Handle(name string, task Task) error {
	if task == nil {
		return fmt.Errorf("task %q is nil", name)
	}
	return p.register("", name, &handler{task: task, fault: streams.TaskError})
}

func (p *Producer) register(backend, task string, h *handler) (err error) {
	name := "task-" + task
	if backend != "" {
		name = "backend-" + backend
	}
	if h.queue, err = p.store.Queue(backend, task, p.opts.Lease); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.started {
		return fmt.Errorf("%s is registered too late: the producer is running", name)
	}
	if p.handlers[name] != nil {
		return fmt.Errorf("%s is registered twice", name)
	}
	p.handlers[name] = h
	return nil
}

// Run takes runs until ctx ends, and then drains: it takes no more, hands each
// run over at its next checkpoint, and lets the others finish within the drain
// timeout. It can be called once, and the store must stay open until it returns.
func (p *Producer) Run(ctx context.Context) error {
	if o := p.opts; o.MaxRuns < 0 || o.MaxAttempts < 0 || o.DrainTimeout < 0 || o.Lease < 100*time.Millisecond {
		return errors.New("MaxRuns, MaxAttempts and DrainTimeout must be positive, and Lease at least 100ms")
	}
	p.mu.Lock()
	again := p.started
	p.started = true
	p.mu.Unlock()
	if again {
		return errors.New("the producer has been run already")
	}
	silence, err := p.store.Announce(p.health)
	if err != nil {
		return err
	}
	defer silence()

	runs, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	for name, h := range p.handlers {
		p.work.Go(func() { p.take(ctx, runs, name, h) })
		if h.cleanup != nil {
			defer h.cleanup()
		}
	}
	<-ctx.Done()
	close(p.draining)
	p.log.Info("producer draining", "runs", p.running.Load())

	done := make(chan struct{})
	go func() {
		p.work.Wait()
		close(done)
	}()
	select {
	case <-done:
		return nil
	case <-time.After(p.opts.DrainTimeout):
	}
	p.log.Warn("the drain timed out; letting go of the remaining runs", "runs", p.running.Load())
	abandon()
	select {
	case <-done:
	case <-time.After(abandonWait):
	}
	return nil
}

func (p *Producer) isDraining() bool {
	select {
	case <-p.draining:
		return true
	default:
		return false
	}
}

func (p *Producer) health() streams.ProducerHealth {
	doing := map[string]int{}
	for name, h := range p.handlers {
		doing[name] = int(h.running.Load())
	}
	return streams.ProducerHealth{
		Doing: doing,
		Name:  p.opts.Name, Running: int(p.running.Load()), Capacity: p.opts.MaxRuns,
		Draining: p.isDraining(), Exhausted: p.room() == 0,
		Memory: p.memory.needed(), MemoryLimit: uint64(p.memory.limit()),
		Queues: append([]string{}, slices.Sorted(maps.Keys(p.handlers))...),
	}
}
