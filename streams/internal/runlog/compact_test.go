package runlog_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

var atOnce = runlog.Schedule{Latest: time.Hour}

type layers struct {
	*testing.T
	storetest.Layers
	servers *natstest.Servers
}

func openLayers(t *testing.T, start func(testing.TB) *natstest.Servers) layers {
	t.Parallel()
	servers := start(t)
	return layers{t, storetest.Open(t, servers), servers}
}

// ended stores a run with a record for each size.
func (l layers) ended(id string, sizes ...int) *format.Snapshot {
	l.Begin(l.T, tenant.Tenant, storetest.NewStart(id))
	w, _, err := l.Log.Push(l.Context(), tenant, id, 0)
	storetest.OK(l.T, err)
	defer w.Close()
	for i, size := range sizes {
		data := bytes.Repeat(fmt.Append(nil, i, " "), size)[:size]
		storetest.OK(l.T, errors.Join(w.Append(format.Event{Data: data}, ""), w.Append(format.Event{Name: "e"}, ""), w.Flush()))
	}
	return format.SnapshotOf(storetest.Must(w.End(format.End{Status: format.Completed}))(l.T))
}

func (l layers) compact(r format.Ref) {
	l.Helper()
	for !storetest.Must(l.Log.Compact(l.Context(), r, atOnce))(l.T).IsZero() {
	}
	if left := l.count(r.Stream(), r.Subject) + l.count(format.SegmentStream(0), r.SegmentSubject()); left != 0 {
		l.Fatalf("%d messages are left", left)
	}
}

func (l layers) count(stream, subject string) uint64 {
	return storetest.Must(l.Conn.Count(l.Context(), jet.Briefly, stream, subject))(l.T)
}

// read calls meanwhile, if set, once the reader is open and then after each record.
func (l layers) read(id string, after format.Cursor, meanwhile func(events int)) (ids []format.Cursor, events []string) {
	l.Helper()
	r := storetest.Must(l.Log.Read(l.Context(), tenant, id, after))(l.T)
	defer r.Close()
	if meanwhile == nil {
		meanwhile = func(int) {}
	}
	meanwhile(0)
	for rec, err := range r.History(l.Context()) {
		storetest.OK(l.T, err)
		for id, event := range rec.Events() {
			ids, events = append(ids, id), append(events, fmt.Sprint(id, event.Name, len(event.Data), string(event.Data[:min(len(event.Data), 9)])))
		}
		meanwhile(len(events))
	}
	return ids, events
}

// another opens the log of another process, which loses the replies that lose picks.
func (l layers) another(lose func(reply []byte) bool) (*runlog.Log, *jet.Conn) {
	r := rig.New(rig.Binaries{}, l.TempDir())
	l.Cleanup(func() { storetest.OK(l.T, r.Close()) })
	link := storetest.Must(r.Link(l.servers.Addr(0)))(l.T)
	link.DropMessages(func(_ string, msg []byte) bool { return lose(msg) })
	conn := storetest.Connect(l.T, "nats://"+link.Addr)
	return runlog.New(conn, l.Layout, nil, 1, fair.NewMemory(1<<30), nil), conn
}

func TestEveryCursorResumesAlikeBeforeDuringAndAfterCompaction(t *testing.T) {
	for name, start := range map[string]func(testing.TB) *natstest.Servers{"single": natstest.Single, "cluster": natstest.Cluster} {
		t.Run(name, func(t *testing.T) {
			l, random := openLayers(t, start), rand.New(rand.NewPCG(1, 1))
			// Several pages and pieces, with events that span records, and pieces too.
			sizes := slices.Concat(slices.Repeat([]int{10}, 20), []int{700 << 10, 1, 500 << 10}, slices.Repeat([]int{3}, 20))
			for _, at := range []int{0, 2, 44} {
				run := l.ended(fmt.Sprint("r", at), sizes...)
				ids, want := l.read(run.ID, format.Cursor{}, nil)
				var once sync.Once
				_, got := l.read(run.ID, format.Cursor{}, func(events int) {
					if events >= at {
						once.Do(func() { l.compact(run.Ref) })
					}
				})
				if !slices.Equal(got, want) {
					t.Fatalf("compacted after %d events, the run reads %q", at, got)
				}
				for _, i := range []int{random.IntN(len(ids)), 40 + random.IntN(6), len(ids) - 1} {
					if _, got := l.read(run.ID, ids[i], nil); !slices.Equal(got, want[i+1:]) {
						t.Fatalf("after %s it reads %q", ids[i], got)
					}
				}
			}
			_, err := l.Log.Read(t.Context(), tenant, "r44", storetest.Must(format.ParseCursor("2"))(t))
			if !errors.Is(err, format.ErrBadCursor) {
				t.Fatalf("another run's id gave %v", err)
			}
		})
	}
}

// Each pass lets one more reply through than the last before the compactor dies, or the run is deleted.
func TestCompactionMayBeCutShortOrOvertakenAtAnyStep(t *testing.T) {
	l := openLayers(t, natstest.Single)
	for _, deleting := range []bool{false, true} {
		for steps, reached := int32(1), true; reached; steps++ {
			run := l.ended(fmt.Sprint(deleting, steps), 1, 2)
			_, want := l.read(run.ID, format.Cursor{}, nil)
			var replies atomic.Int32
			dead := make(chan struct{})
			other, conn := l.another(func([]byte) bool {
				if replies.Add(1) == steps && deleting {
					if err := l.Log.Erase(t.Context(), run.Ref, run); err != nil {
						t.Error(err)
					}
				} else if replies.Load() == steps {
					close(dead)
					return true
				}
				return false
			})
			done := make(chan struct{})
			go func() {
				defer close(done)
				for next, err := time.Now(), error(nil); err == nil && !next.IsZero(); {
					next, err = other.Compact(conn.Context(), run.Ref, atOnce)
				}
			}()
			select {
			case <-dead:
			case <-done:
			}
			conn.Close()
			<-done
			if reached = replies.Load() >= steps; reached && deleting {
				_, err := l.Log.Get(t.Context(), tenant, run.ID)
				if left := l.count(format.ArchiveStream(0), run.Ref.ArchiveSubject()); !errors.Is(err, format.ErrNotFound) || left != 0 {
					t.Fatalf("deleted at step %d, the run gives %v and has %d messages in the archive", steps, err, left)
				}
				continue
			}
			_, before := l.read(run.ID, format.Cursor{}, nil)
			l.compact(run.Ref)
			if _, after := l.read(run.ID, format.Cursor{}, nil); !slices.Equal(before, want) || !slices.Equal(after, want) || !reached && steps < 8 {
				t.Fatalf("cut short at step %d, the run reads %q and then %q", steps, before, after)
			}
		}
	}
}

func TestACompactedRunKeepsItsIDAndFencesItsWriters(t *testing.T) {
	l := openLayers(t, natstest.Single)
	storetest.OK(t, l.Layout.Apply(t.Context(), layout.Settings{CompactAfter: time.Nanosecond}))
	free := time.Now()
	run := l.ended("r", 1)
	l.compact(run.Ref)
	if _, err := l.Log.Begin(t.Context(), run.Ref, storetest.NewStart("r"), nil, free, storetest.Unguarded); !errors.Is(err, jet.ErrFenced) {
		t.Errorf("a twin's late start gave %v", err)
	}
	begun := run.AsOf(format.NewStored(run.First.Start, run.CreatedAt, *run.First, nil))
	if _, err := l.Log.EndIfUnchanged(t.Context(), begun, format.End{Status: format.Failed}); !errors.Is(err, jet.ErrFenced) {
		t.Errorf("a late writer got %v", err)
	}
	if found := storetest.Must(l.Log.CancelEarly(t.Context(), tenant, run.Ref, format.Requested))(t); found == nil || l.count(run.Ref.Stream(), ">") != 0 {
		t.Errorf("a cancel found %+v, or wrote to the log", found)
	}
}

func TestTheLogKeepsARunUntilItsCopyIsOldEnough(t *testing.T) {
	l := openLayers(t, natstest.Single)
	r := l.ended("r", 1).Ref
	for _, c := range []struct {
		at             runlog.Schedule
		more           bool
		logged, copied uint64
	}{
		{runlog.Schedule{Copy: time.Hour, Latest: time.Hour}, true, 3, 0},
		{runlog.Schedule{}, false, 3, 0},
		{runlog.Schedule{Overlap: time.Hour, Latest: time.Hour}, true, 3, 2},
		{runlog.Schedule{Overlap: time.Hour, Latest: time.Hour}, true, 3, 2},
		{atOnce, false, 0, 2},
	} {
		next := storetest.Must(l.Log.Compact(t.Context(), r, c.at))(t)
		if logged, copied := l.count(r.Stream(), ">"), l.count(format.ArchiveStream(0), ">"); next.IsZero() == c.more || logged != c.logged || copied != c.copied {
			t.Fatalf("%+v: the next step is at %s, with %d messages in the log and %d in the archive", c, next, logged, copied)
		}
	}
}
