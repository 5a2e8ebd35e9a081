package compactor_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams/internal/catalog"
	"github.com/rejoin-stream/rejoin/streams/internal/compactor"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

func TestRunsAreCompactedHoweverLateTheyStartAndWhoeverIsLeft(t *testing.T) {
	servers, scope := natstest.Single(t), format.Scope{Tenant: "t"}
	l := storetest.Open(t, servers)
	storetest.OK(t, l.Layout.Apply(t.Context(), layout.Settings{CompactAfter: 20 * time.Millisecond}))
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	launch := func() (stop func()) {
		p := storetest.Open(t, servers)
		ctx, stop := context.WithCancel(t.Context())
		running.Go(func() {
			(&compactor.Compactor{Conn: p.Conn, Layout: p.Layout, Runs: p.Log, Catalog: catalog.New(p.Conn, p.Log)}).Run(ctx)
		})
		return stop
	}
	enter := func(id string) *format.StartRecord {
		start := storetest.NewStart(id)
		storetest.OK(t, catalog.New(l.Conn, l.Log).Enter(t.Context(), scope, start))
		return start
	}
	finish := func(start *format.StartRecord) {
		storetest.Must(l.Log.Finish(t.Context(), l.Begin(t, scope.Tenant, start), format.End{Status: format.Completed}))(t)
		storetest.Eventually(t, func() error {
			if n, err := l.Conn.Count(t.Context(), jet.Once, format.RunStream(0), ">"); n > 0 || err != nil {
				return fmt.Errorf("%d records of %q are in the log: %w", n, start.ID, err)
			}
			return nil
		})
		storetest.Must(l.Log.Get(t.Context(), scope, start.ID))(t)
	}
	stopFirst := launch()
	late := enter("passed before it began")
	finish(enter("prompt"))
	finish(late)
	launch()
	finish(enter("with two"))
	stopFirst()
	finish(enter("with the second"))
}
