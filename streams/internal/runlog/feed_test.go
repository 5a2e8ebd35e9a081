package runlog_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

func TestAReaderBesideItsWriterNeedsNoSubscriptionAndMissesNothingOfOthers(t *testing.T) {
	servers := natstest.Single(t)
	here, elsewhere := storetest.Open(t, servers), storetest.Open(t, servers)
	run := here.Begin(t, tenant.Tenant, storetest.NewStart("r"))
	unread := here.Conn.NC.NumSubscriptions()
	r := storetest.Must(here.Log.Read(t.Context(), tenant, "r", format.Cursor{}))(t)
	defer r.Close()
	read, sent := make(chan int), 0
	go func() {
		got := 0
		for batch, err := range r.Follow(t.Context(), time.Hour) {
			if err != nil {
				t.Error(err)
			}
			for _, rec := range batch.Records {
				for _, event := range rec.Events() {
					if got++; string(event.Data) != strconv.Itoa(got) {
						t.Errorf("event %d is %q", got, event.Data)
					}
				}
			}
		}
		read <- got
	}()
	push := func(l storetest.Layers, events int) {
		w, _, err := l.Log.Push(t.Context(), tenant, "r", runlog.AnyIndex)
		storetest.OK(t, err)
		defer w.Close()
		for range events {
			sent++
			storetest.OK(t, errors.Join(w.Append(format.Event{Data: []byte(strconv.Itoa(sent))}, ""), w.Flush()))
		}
	}
	// The writer's draft has a subscription too.
	subscribed := func(want int, meanwhile func()) {
		t.Helper()
		storetest.Eventually(t, func() error {
			if meanwhile(); here.Conn.NC.NumSubscriptions()-unread-1 != want {
				return fmt.Errorf("%d subscriptions, of which %d were there before", here.Conn.NC.NumSubscriptions(), unread)
			}
			return nil
		})
	}
	steadily := func() { push(here, 20) }
	subscribed(0, steadily)
	subscribed(1, func() {})

	random := rand.New(rand.NewPCG(1, 1))
	for range 20 {
		push(here, 1+random.IntN(20))
		push(elsewhere, random.IntN(3))
	}
	subscribed(0, steadily)
	push(elsewhere, 1)
	storetest.Must(elsewhere.Log.Finish(t.Context(), run, format.End{Status: format.Cancelled}))(t)
	if got := <-read; got != sent {
		t.Fatalf("read %d events of %d", got, sent)
	}
}
