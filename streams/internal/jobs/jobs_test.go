package jobs_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/streams/internal/catalog"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/jobs"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

type process struct {
	storetest.Layers
	*jobs.Jobs
}

func open(t *testing.T, servers *natstest.Servers, secrets ...string) process {
	l := storetest.Open(t, servers, secrets...)
	return process{l, jobs.New(l.Conn, l.Layout, l.Log, catalog.New(l.Conn, l.Log), format.Limits{})}
}

func (p process) start(t *testing.T, id string) *format.Snapshot {
	start := storetest.NewStart(id)
	start.Task = "task"
	start.Request = storetest.Must(p.Log.WriteBlob(t.Context(), jet.Briefly, p.Log.Ref("t", id), format.Account{}, []byte("request"), runlog.MaxInline))(t)
	storetest.OK(t, p.Add(t.Context(), "t", start, 0, 0))
	return p.Begin(t, "t", start)
}

// offer waits for a job, and returns its run if that is this process's to do.
func (p process) offer(t *testing.T) (*jobs.Job, *format.Run) {
	queue := storetest.Must(p.Queue("", "task", time.Second))(t)
	for {
		for job, err := range queue.Fetch(t.Context(), 1) {
			storetest.OK(t, err)
			run, _, err := job.Check(t.Context())
			storetest.OK(t, err)
			return job, run
		}
	}
}

func TestAProducerLeavesWhatItCannotOpenToOthers(t *testing.T) {
	t.Parallel()
	servers := natstest.Single(t)
	behind, rotated := open(t, servers), open(t, servers, "a newer secret")
	rotated.start(t, "its request is sealed with the newer")
	if _, run := behind.offer(t); run != nil {
		t.Fatal("a producer without the secret was given the run")
	}
	job, _ := rotated.offer(t)
	storetest.OK(t, job.End(t.Context(), format.End{Status: format.Completed}))

	behind.start(t, "only its checkpoint is")
	job, _ = rotated.offer(t)
	w := storetest.Must(job.Claim("p", format.Limits{}))(t)
	storetest.OK(t, w.HandOver([]byte("checkpoint")))
	w.Close()
	if _, run := behind.offer(t); run != nil {
		t.Fatal("a producer without the checkpoint's secret was given the run")
	}
	if _, run := rotated.offer(t); run == nil {
		t.Fatal("the producer with the secret was not")
	}
}

func TestATenantsLiveLimitCountsItsJobs(t *testing.T) {
	p := open(t, natstest.Single(t))
	run := p.start(t, "r")
	if err := p.Add(t.Context(), "t", storetest.NewStart("second"), 0, 1); !errors.Is(err, format.ErrTooManyRuns) {
		t.Fatalf("got %v", err)
	}
	storetest.OK(t, p.Add(t.Context(), "another tenant", storetest.NewStart("second"), 0, 1))
	storetest.Must(p.Log.Finish(t.Context(), run, format.End{Status: format.Cancelled}))(t)
	storetest.OK(t, p.Add(t.Context(), "t", storetest.NewStart("second"), 0, 1))
}

// Together these notices are more than a fiftieth of the budget, and more than a consumer's usual limit of pending ones.
func TestNoticesThatAreRefusedNeitherVanishNorHoldUpOthers(t *testing.T) {
	t.Parallel()
	const refused = 10_050
	p := open(t, natstest.Single(t))
	storetest.OK(t, p.Layout.Apply(t.Context(), layout.Settings{MaxStore: 8 << 20}))
	storetest.OK(t, p.SubscribeNotices(t.Context()))
	for range refused {
		storetest.Must(p.Conn.JS.PublishAsync(format.NoticeSubject, format.MustJSON(jobs.Notice{RunID: "refused"}), jetstream.WithStallWait(time.Minute)))(t)
	}
	<-p.Conn.JS.PublishAsyncComplete()
	storetest.Must(p.Log.Finish(t.Context(), p.start(t, "healthy"), format.End{Status: format.Completed}))(t)
	ctx, stop := context.WithTimeout(t.Context(), 2*time.Minute)
	defer stop()
	storetest.OK(t, p.Notices(ctx, func(_ context.Context, n jobs.Notice) time.Duration {
		if n.RunID == "healthy" {
			stop()
			return 0
		}
		return time.Hour
	}))
	if left := storetest.Must(p.Conn.Count(t.Context(), jet.Once, format.NoticeStream, ">"))(t); !errors.Is(ctx.Err(), context.Canceled) || left < refused {
		t.Fatalf("the wait for the healthy notice ended with %v, and %d are kept", ctx.Err(), left)
	}
}

func TestSettlingAnEndThatAPowerCutTookBackLeavesTheJob(t *testing.T) {
	servers := natstest.Single(t)
	p, disks := open(t, servers), rig.Flushed{}
	run := p.start(t, "r")
	storetest.OK(t, disks.Copy(rig.StreamFolder(servers.Dir(0), format.RunStream(0)), t.TempDir()))
	settle := p.Log.OnEnd
	p.Log.OnEnd = func(ctx context.Context, ended *format.Snapshot) {
		servers.Stop(0)
		storetest.OK(t, disks.PutBack())
		servers.Start(0)
		storetest.Eventually(t, func() error { return p.Conn.Ping(ctx) })
		settle(ctx, ended)
	}
	storetest.Must(p.Log.Finish(t.Context(), run, format.End{Status: format.Cancelled}))(t)
	if left := storetest.Must(p.Conn.Count(t.Context(), jet.Briefly, format.JobStream, ">"))(t); left != 1 {
		t.Fatalf("the run has %d jobs", left)
	}
}

func TestAStartGoesOnAfterARestartUnlessItsJobWasLost(t *testing.T) {
	servers := natstest.Single(t)
	p, disks := open(t, servers), rig.Flushed{}
	add := func(id string) func() error {
		start := storetest.NewStart(id)
		guard := p.Guard(t.Context(), "t", start)
		storetest.OK(t, p.Add(t.Context(), "t", start, 0, 0))
		return func() error {
			_, err := p.Log.Begin(t.Context(), p.Log.Ref("t", id), start, nil, time.Time{}, guard)
			return err
		}
	}
	kept := add("kept")
	storetest.OK(t, disks.Copy(rig.StreamFolder(servers.Dir(0), format.JobStream), t.TempDir()))
	lost := add("lost")
	servers.Stop(0)
	storetest.OK(t, disks.PutBack())
	servers.Start(0)
	storetest.Eventually(t, func() error { return p.Conn.Ping(t.Context()) })
	add("takes its sequence")
	if first, second := kept(), lost(); first != nil || !errors.Is(second, jobs.ErrLost) {
		t.Fatalf("the starts gave %v and %v", first, second)
	}
}
