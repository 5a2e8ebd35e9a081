package runlog_test

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

func TestABufferedHeadKeepsItsPlaceAndJoinsSmallEvents(t *testing.T) {
	const head = "<head>"
	for name, c := range map[string]struct {
		writes  []string
		records uint64
		former  bool
	}{
		"with events":            {writes: []string{head, "a", "b"}, records: 1},
		"with a run of events":   {writes: append([]string{head}, strings.Split("abcdefghijkl", "")...), records: 1},
		"alone":                  {writes: []string{head}, records: 1},
		"after an event":         {writes: []string{"a", head, "b"}, records: 3},
		"with a long event":      {writes: []string{head, strings.Repeat("a", 20<<10)}, records: 2},
		"with an event in parts": {writes: []string{head, strings.Repeat("a", format.MaxPart+1)}, records: 3},
		"in a store of format 1": {writes: []string{head, "a", "b"}, records: 2, former: true},
	} {
		t.Run(name, func(t *testing.T) {
			servers := natstest.Single(t)
			l := storetest.Open(t, servers)
			if c.former {
				index := storetest.Must(l.Conn.StreamInfo(t.Context(), format.IndexStream, ""))(t).Config
				index.Metadata["rejoin.format"] = "1"
				storetest.Must(l.Conn.JS.UpdateStream(t.Context(), index))(t)
				l = storetest.Open(t, servers)
			}
			start := storetest.NewStart("r")
			start.Backend = "ai"
			lease := runlog.Lease{Renewal: time.Hour, Renew: func() {}, Return: func() {}, Settle: l.Log.OnEnd}
			w := storetest.Must(l.Log.Claim(l.Begin(t, tenant.Tenant, start), start.Limits, lease))(t)
			defer w.Close()
			open := func(after format.Cursor) *runlog.Reader {
				r := storetest.Must(l.Log.Read(t.Context(), tenant, "r", after))(t)
				t.Cleanup(r.Close)
				return r
			}
			live := open(format.Cursor{})
			for _, data := range c.writes {
				if data == head {
					storetest.OK(t, w.AppendHead(format.Head{Status: 200, Dialect: head}))
				} else {
					storetest.OK(t, w.Append(format.Event{Data: []byte(data)}, ""))
				}
			}
			run := format.SnapshotOf(storetest.Must(w.End(format.End{Status: format.Completed}))(t))
			if got := run.Last.State.N - 3; got != c.records {
				t.Errorf("it took %d records, want %d", got, c.records)
			}
			if got := storetest.Must(l.Log.Head(t.Context(), run))(t); got == nil || got.Dialect != head {
				t.Errorf("the run's head is %+v", got)
			}
			first, err := yields(t, live, c.writes)
			_, replayErr := yields(t, open(format.Cursor{}), c.writes)
			if storetest.OK(t, errors.Join(err, replayErr)); !first.IsZero() {
				_, err = yields(t, open(first), c.writes[1+slices.IndexFunc(c.writes, func(s string) bool { return s != head }):])
				storetest.OK(t, err)
			}
		})
	}
}

// yields compares a reader's heads and events with want, and returns the id of its first event.
func yields(t *testing.T, r *runlog.Reader, want []string) (first format.Cursor, _ error) {
	var got []string
	for batch, err := range r.Follow(t.Context(), time.Second) {
		storetest.OK(t, err)
		for _, rec := range batch.Records {
			if rec.Head != nil {
				got = append(got, rec.Head.Dialect)
				continue
			}
			for id, event := range rec.Events() {
				got, first = append(got, string(event.Data)), cmp.Or(first, id)
			}
		}
	}
	if !slices.Equal(got, want) {
		return first, fmt.Errorf("got %.20q, want %.20q", got, want)
	}
	return first, nil
}
