package runlog_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

var tenant = format.Scope{Tenant: "a.tenant"}

func TestUnfinishedListsOnlyRunsWithoutAnEnd(t *testing.T) {
	l := storetest.Open(t, natstest.Single(t))
	if refs := storetest.Must(l.Log.Unfinished(t.Context(), 0))(t); len(refs) != 0 {
		t.Fatalf("an empty log has %v", refs)
	}
	var want []format.Ref
	for i := range 600 { // more than one pull
		run := l.Begin(t, tenant.Tenant, storetest.NewStart(fmt.Sprint("run ", i)))
		if i%50 == 0 {
			storetest.Must(l.Log.Finish(t.Context(), run, format.End{Status: format.Completed}))(t)
		} else {
			want = append(want, run.Ref)
		}
	}
	storetest.Must(l.Log.CancelEarly(t.Context(), tenant, l.Log.Ref(tenant.Tenant, "never started"), format.Requested))(t)
	if got := storetest.Must(l.Log.Unfinished(t.Context(), 0))(t); !slices.Equal(got, want) {
		t.Fatalf("got %d runs, want %d", len(got), len(want))
	}
}

func TestAnEndFromOutsideYieldsToAWriterThatHasWrittenSince(t *testing.T) {
	l := storetest.Open(t, natstest.Single(t))
	var ends []format.Status
	l.Log.OnEnd = func(_ context.Context, run *format.Snapshot) { ends = append(ends, run.Status) }
	run := l.Begin(t, tenant.Tenant, storetest.NewStart("r"))
	w, _, err := l.Log.Push(t.Context(), tenant, "r", 0)
	storetest.OK(t, err)
	defer w.Close()
	storetest.OK(t, errors.Join(w.Append(format.Event{Data: []byte("a")}, ""), w.Flush()))
	if _, err := l.Log.EndIfUnchanged(t.Context(), run, format.End{Status: format.Failed}); !errors.Is(err, jet.ErrFenced) {
		t.Fatalf("got %v", err)
	}
	if ended := storetest.Must(l.Log.Finish(t.Context(), run, format.End{Status: format.Cancelled}))(t); ended.Events != 1 || !slices.Equal(ends, []format.Status{format.Cancelled}) {
		t.Fatalf("the run has %d events, and these ends were settled: %v", ended.Events, ends)
	}
}

func TestAnOwnersEndWaitsOutAnOutageAndIsSettledOnce(t *testing.T) {
	servers := natstest.Single(t)
	l := storetest.Open(t, servers)
	start := storetest.NewStart("r")
	start.Task = "t"
	var settled, returned atomic.Int32
	w := storetest.Must(l.Log.Claim(l.Begin(t, tenant.Tenant, start), start.Limits, runlog.Lease{
		Renewal: time.Hour, Renew: func() {}, Return: func() { returned.Add(1) },
		Settle: func(context.Context, *format.Snapshot) { settled.Add(1) },
	}))(t)
	servers.Stop(0)
	ended := make(chan *format.Run)
	go func() {
		run, _ := w.End(format.End{Status: format.Completed})
		ended <- run
	}()
	<-w.Context().Done()
	if _, err := l.Log.Get(t.Context(), tenant, "r"); !errors.Is(err, jet.ErrUnavailable) { // by when other calls have given up
		t.Fatalf("a lookup got %v", err)
	}
	servers.Start(0)
	run := <-ended
	if w.Close(); run.Status != format.Completed || settled.Load() != 1 || returned.Load() != 0 {
		t.Fatalf("the run is %s, was settled %d times and returned %d", run.Status, settled.Load(), returned.Load())
	}
}

func TestARunThatNATSCannotReadIsNotCalledMissing(t *testing.T) {
	servers := natstest.Single(t)
	l := storetest.Open(t, servers)
	l.Begin(t, tenant.Tenant, storetest.NewStart("r"))
	r := rig.New(rig.Binaries{}, t.TempDir())
	defer func() { storetest.OK(t, r.Close()) }()
	link := storetest.Must(r.Link(servers.Addr(0)))(t)
	link.DropMessages(func(_ string, msg []byte) bool { return bytes.Contains(msg, []byte("stream_msg_get_response")) })
	// This is the server's answer when it cannot open a file.
	storetest.Must(l.Conn.Listen("$JS.API.STREAM.MSG.GET.*", func(m *nats.Msg) { _ = m.Respond([]byte(`{"error":{"code":404,"err_code":10037}}`)) }))(t)
	storetest.OK(t, l.Conn.NC.Flush())
	blind := runlog.New(storetest.Connect(t, "nats://"+link.Addr), l.Layout, nil, 1, fair.NewMemory(1<<30), nil)
	for id, want := range map[string]error{"r": jet.ErrUnavailable, "absent": format.ErrNotFound} {
		if _, err := blind.Get(t.Context(), tenant, id); !errors.Is(err, want) {
			t.Errorf("run %s gave %v", id, err)
		}
	}
}

func TestARemovalOfBlobsIsNotRepeatedAcrossAnOutage(t *testing.T) {
	l := openLayers(t, natstest.Single)
	start, r := storetest.NewStart("r"), l.Log.Ref(tenant.Tenant, "r")
	start.Request, start.DropRequest = storetest.Must(l.Log.WriteBlob(t.Context(), jet.Once, r, format.Account{}, []byte("request"), 0))(t), true
	run := storetest.Must(l.Log.Finish(t.Context(), l.Begin(t, tenant.Tenant, start), format.End{Status: format.Completed}))(t)
	var tries atomic.Int32
	other, _ := l.another(func(reply []byte) bool {
		return bytes.Contains(reply, []byte("stream_purge_response")) && tries.Add(1) == 1
	})
	if err := other.Release(t.Context(), run); !errors.Is(err, jet.ErrUnavailable) || tries.Load() != 1 {
		t.Fatalf("got %v after %d tries", err, tries.Load())
	}
}
