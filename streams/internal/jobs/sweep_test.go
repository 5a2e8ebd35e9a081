package jobs

import (
	"fmt"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams/internal/catalog"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

func TestAWalkOverTheJobsEndsThoughNewOnesComeAsFast(t *testing.T) {
	l := storetest.Open(t, natstest.Single(t))
	js := New(l.Conn, l.Layout, l.Log, catalog.New(l.Conn, l.Log), format.Limits{})
	added, visited := 0, 0
	add := func() {
		added++
		storetest.OK(t, js.Add(t.Context(), "t", storetest.NewStart(fmt.Sprint(added)), 0, 0))
	}
	add()
	add()
	storetest.OK(t, js.eachJob(t.Context(), 0, func(*format.Entry) {
		if visited++; visited < 10 {
			add()
		}
	}))
	if visited != 2 {
		t.Fatalf("it visited %d jobs, of which 2 were there at first", visited)
	}
}
