package catalog_test

import (
	"errors"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams/internal/catalog"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

func TestOnlyAnEntryThatItsRunNamesIsListed(t *testing.T) {
	l, scope := storetest.Open(t, natstest.Single(t)), format.Scope{Tenant: "t"}
	c := catalog.New(l.Conn, l.Log)
	enter := func(id string) *format.StartRecord {
		start := storetest.NewStart(id)
		storetest.OK(t, c.Enter(t.Context(), scope, start))
		return start
	}
	enter("never started")
	enter("entered twice")
	l.Begin(t, "t", enter("entered twice"))
	withdrawn := enter("withdrawn")
	l.Begin(t, "t", withdrawn)
	storetest.OK(t, c.Withdraw(t.Context(), jet.Once, "t", withdrawn, false))
	if page := storetest.Must(c.List(t.Context(), scope, catalog.Filter{}))(t); len(page.Runs) != 1 || page.Runs[0].ID != "entered twice" {
		t.Fatalf("the list is %+v", page.Runs)
	}
}

func TestWithdrawingSparesAnEntryOfAnotherRunOrTenant(t *testing.T) {
	l, scope := storetest.Open(t, natstest.Single(t)), format.Scope{Tenant: "t"}
	c := catalog.New(l.Conn, l.Log)
	start := storetest.NewStart("r")
	start.Thread = "chat"
	storetest.OK(t, c.ClaimThread(t.Context(), scope, start, false))
	storetest.OK(t, c.Enter(t.Context(), scope, start))
	l.Begin(t, "t", start)
	stranger := *start // it names the same sequences
	storetest.OK(t, c.Withdraw(t.Context(), jet.Once, "another tenant", &stranger, false))
	stranger.ID = "another run"
	storetest.OK(t, c.Withdraw(t.Context(), jet.Once, "t", &stranger, false))
	for _, f := range []catalog.Filter{{}, {Thread: "chat"}} {
		if page := storetest.Must(c.List(t.Context(), scope, f))(t); len(page.Runs) != 1 {
			t.Errorf("%+v lists %d runs", f, len(page.Runs))
		}
	}
}

func TestATicketIsTakenOnceAndOnlyAfterItsCallerLeft(t *testing.T) {
	l, scope := storetest.Open(t, natstest.Single(t)), format.Scope{Tenant: "t"}
	c := catalog.New(l.Conn, l.Log)
	start := storetest.NewStart("r")
	start.Fingerprint = []byte("same")
	leave := c.Await(scope, l.Begin(t, "t", start).Public(), 0, time.Time{})
	storetest.Eventually(t, func() error {
		if storetest.Must(l.Conn.Count(t.Context(), jet.Once, format.ThreadStream, ">"))(t) == 0 {
			return errors.New("there is no ticket")
		}
		return nil
	})
	for i, want := range []bool{false, true, false} {
		if run := storetest.Must(c.Abandoned(t.Context(), scope, start.Fingerprint, 1))(t); (run != nil) != want {
			t.Fatalf("retry %d got %+v", i+1, run)
		}
		leave(false)
	}
}
