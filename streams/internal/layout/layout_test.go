package layout_test

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

func open(t *testing.T, url string, wanted layout.Settings) (*jet.Conn, *layout.Streams) {
	t.Helper()
	conn := storetest.Connect(t, url)
	return conn, storetest.Must(layout.Open(t.Context(), conn, wanted))(t)
}

func configOf(t *testing.T, conn *jet.Conn, stream string) jetstream.StreamConfig {
	t.Helper()
	return storetest.Must(conn.StreamInfo(t.Context(), stream, ""))(t).Config
}

func TestWhatIsNotGivenStaysAsStored(t *testing.T) {
	month := layout.Settings{Shards: 1, Replicas: 1, Retention: 720 * time.Hour, MaxRunTime: time.Hour, LongestRun: time.Hour, MaxStore: 50 << 30}
	servers := natstest.Single(t)
	open(t, servers.URL(), month)
	conn, s := open(t, servers.URL(), layout.Settings{})
	for _, step := range []struct {
		give layout.Settings
		kept time.Duration
	}{
		{layout.Settings{}, 721 * time.Hour},
		{layout.Settings{LongestRun: 10 * time.Hour}, 730 * time.Hour},
		{layout.Settings{}, 730 * time.Hour},
		{layout.Settings{Retention: time.Hour}, 11 * time.Hour},
		{layout.Settings{MaxRunTime: 2 * time.Hour}, 3 * time.Hour},
	} {
		storetest.OK(t, s.Apply(t.Context(), step.give))
		if got := configOf(t, conn, format.RunStream(0)).MaxAge; got != step.kept || s.Settings().MaxStore != month.MaxStore {
			t.Fatalf("after %+v, runs are kept for %s in %d bytes", step.give, got, s.Settings().MaxStore)
		}
	}
}

func TestARefusedChangeCutsNothing(t *testing.T) {
	conn, s := open(t, natstest.Single(t).URL(), layout.Settings{Shards: 1})
	for _, refused := range []layout.Settings{{Retention: time.Second, MaxStore: 1 << 50}, {Retention: time.Second, Replicas: 3}} {
		if s.Apply(t.Context(), refused) == nil {
			t.Fatalf("%+v was applied", refused)
		}
		for _, name := range (layout.Settings{Shards: 1}).Names() {
			if got := configOf(t, conn, name).Metadata["rejoin.retention"]; got != "24h0m0s" {
				t.Fatalf("after %+v, %s keeps %s", refused, name, got)
			}
		}
	}
}

// The server's limit is the budget, so the shares of format 1 must be given up before the whole is reserved.
func TestAMigrationGoesOnFromWhereverItStopped(t *testing.T) {
	const budget = 100 << 20
	conn, s := open(t, natstest.Configured(t, fmt.Sprintf("jetstream { max_file_store: %d }", budget)).URL(), layout.Settings{Shards: 1, MaxStore: budget})
	names, shares := (layout.Settings{Shards: 1}).Names(), []int64{3, 3, 18, 2, 2, 60, 12}
	seq := storetest.Must(conn.Put(t.Context(), jet.Once, "rejoin.run.0.t.r", "", []byte("kept")))(t)
	for left := len(shares); left > 0; left-- {
		if left > 1 { // the archive is made just before the index is changed
			storetest.OK(t, conn.JS.DeleteStream(t.Context(), format.ArchiveStream(0)))
		}
		for i, name := range names[:left] {
			config := configOf(t, conn, name)
			config.MaxBytes, config.Metadata["rejoin.format"] = shares[i]<<20, "1"
			storetest.Must(conn.JS.UpdateStream(t.Context(), config))(t)
		}
		storetest.OK(t, s.Apply(t.Context(), layout.Settings{}))
		for _, name := range names {
			if c := configOf(t, conn, name); c.Metadata["rejoin.format"] != "2" || (c.MaxBytes > budget*9/10) != (name == format.IndexStream) || c.MaxBytes != -1 && name != format.IndexStream {
				t.Fatalf("with %d streams left, %s became %+v", left, name, c)
			}
		}
	}
	if storetest.Must(conn.Get(t.Context(), jet.Once, format.RunStream(0), jet.Query{Seq: seq}))(t) == nil {
		t.Fatal("a record was lost")
	}
}

func account(t *testing.T, limits string) string {
	return "nats://u:p@" + natstest.Configured(t, "jetstream {}\naccounts { A { users: [{user: u, password: p}], jetstream { "+limits+" } } }").Addr(0)
}

func TestAnAccountThatDemandsLimitsGetsShares(t *testing.T) {
	conn, s := open(t, account(t, "max_bytes_required: true, max_file: 100MB"), layout.Settings{Shards: 1, MaxStore: 100 << 20})
	storetest.OK(t, s.Apply(t.Context(), layout.Settings{}))
	storetest.OK(t, s.Spend(t.Context(), format.BlobStream, 0.95, 10<<20))
	if err := s.Spend(t.Context(), format.BlobStream, 0.95, 20<<20); !errors.Is(err, jet.ErrFull) || configOf(t, conn, format.BlobStream).MaxBytes != 12<<20 {
		t.Fatalf("passing the share gave %v", err)
	}
}

func TestWhatCannotWorkIsRefusedBeforeAnyStreamIsMade(t *testing.T) {
	for want, c := range map[string]struct {
		limits string
		wanted layout.Settings
	}{"max_streams": {"max_streams: 10", layout.Settings{}}, "1MiB": {"", layout.Settings{MaxStore: 10}}, "--max-store": {"max_file: 1GB", layout.Settings{}}} {
		conn := storetest.Connect(t, account(t, c.limits))
		if _, err := layout.Open(t.Context(), conn, c.wanted); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v; want advice on %s", err, want)
		}
		if made := storetest.Must(conn.JS.AccountInfo(t.Context()))(t).Streams; made != 0 {
			t.Errorf("%d streams were made", made)
		}
	}
}

func TestManyWritersTogetherStayWithinTheBudget(t *testing.T) {
	const budget = 4 << 20
	servers := natstest.Single(t)
	var writers sync.WaitGroup
	var last *layout.Streams
	for range 3 {
		conn, s := open(t, servers.URL(), layout.Settings{Shards: 1, MaxStore: budget})
		last = s
		for range 8 {
			writers.Go(func() {
				for s.Spend(t.Context(), format.BlobStream, 0.95, 4000) == nil {
					if _, err := conn.Put(t.Context(), jet.Briefly, "rejoin.blob.t.r", "", make([]byte, 4000)); err != nil {
						t.Error(err)
					}
				}
			})
		}
	}
	writers.Wait()
	if last.Health(t.Context()); last.Fill() < 0.9 || last.Fill() > 0.99 {
		t.Fatalf("the store is %.3f full", last.Fill())
	}
}

func TestAStoreThatComesBackEmptyIsMadeAgainInANewTerm(t *testing.T) {
	t.Parallel()
	servers := natstest.Single(t)
	conn, s := open(t, servers.URL(), layout.Settings{Shards: 1, Retention: 100 * time.Hour})
	before := storetest.Must(s.Term(t.Context(), format.RunStream(0)))(t)
	servers.Stop(0)
	storetest.OK(t, os.RemoveAll(filepath.Join(servers.Dir(0), "jetstream")))
	servers.Start(0)
	storetest.Eventually(t, func() error {
		_, err := conn.Put(t.Context(), jet.Once, "rejoin.segment.0.t.r", "", nil)
		return cmp.Or(err, s.Problem())
	})
	after := storetest.Must(s.Term(t.Context(), format.RunStream(0)))(t)
	if !before.First || before.MayRepeat() || after.First || !after.Reset || !after.MayRepeat() || after.ID == before.ID {
		t.Fatalf("the term was %+v and is %+v", before, after)
	}
	if got := configOf(t, conn, format.RunStream(0)).MaxAge; got != 102*time.Hour {
		t.Fatalf("runs are now kept for %s", got)
	}
}

func TestProcessesAgreeOnTheTermAndLoseReadinessWithTheQuorum(t *testing.T) {
	t.Parallel()
	servers := natstest.Cluster(t)
	_, one := open(t, "nats://"+servers.Addr(0), layout.Settings{Shards: 1, Replicas: 3})
	_, other := open(t, "nats://"+servers.Addr(1), layout.Settings{})
	storetest.Eventually(t, func() error {
		a, errA := one.Term(t.Context(), format.RunStream(0))
		if b, errB := other.Term(t.Context(), format.RunStream(0)); a.ID != b.ID || errA != nil || errB != nil {
			return errors.Join(fmt.Errorf("the terms are %+v and %+v", a, b), errA, errB)
		}
		return one.Problem()
	})
	servers.Stop(1)
	servers.Stop(2)
	storetest.Eventually(t, func() error {
		if err := one.Problem(); !errors.Is(err, jet.ErrUnavailable) {
			return fmt.Errorf("with one node of three, the problem is %v", err) //nolint:errorlint // it may be nil
		}
		return nil
	})
}

func TestProcessesThatStartTogetherReserveTheBudgetOnce(t *testing.T) {
	url := natstest.Configured(t, "jetstream { max_file_store: 100MB }").URL()
	var conns []*jet.Conn
	for range 6 {
		conns = append(conns, storetest.Connect(t, url))
	}
	var opening sync.WaitGroup
	for _, conn := range conns {
		opening.Go(func() {
			if _, err := layout.Open(t.Context(), conn, layout.Settings{Shards: 1, MaxStore: 80 << 20}); err != nil {
				t.Error(err)
			}
		})
	}
	opening.Wait()
}

func TestAMigrationThatCannotReserveTheBudgetGoesOnWithout(t *testing.T) {
	conn, s := open(t, natstest.Configured(t, "jetstream { max_file_store: 100MB }").URL(), layout.Settings{Shards: 1, MaxStore: 80 << 20})
	index := configOf(t, conn, format.IndexStream)
	index.MaxBytes, index.Metadata["rejoin.format"] = 3<<20, "1"
	storetest.Must(conn.JS.UpdateStream(t.Context(), index))(t)
	storetest.Must(conn.JS.CreateStream(t.Context(), jetstream.StreamConfig{Name: "OTHER", MaxBytes: 50 << 20}))(t)
	storetest.OK(t, s.Apply(t.Context(), layout.Settings{}))
	if c := configOf(t, conn, format.IndexStream); c.Metadata["rejoin.format"] != "2" || c.MaxBytes != -1 || s.Settings().MaxStore != 80<<20 {
		t.Fatalf("the index became %+v", c)
	}
}

// Nothing shows whether the other server has just been restarted.
func TestOneCopyOnAnotherServerIsNeverInItsFirstTerm(t *testing.T) {
	t.Parallel()
	servers := natstest.Cluster(t)
	conn, _ := open(t, servers.URL(), layout.Settings{Shards: 1})
	holder := storetest.Must(conn.StreamInfo(t.Context(), format.JobStream, ""))(t).Cluster.Leader
	for i := range servers.Len() {
		conn, s := open(t, "nats://"+servers.Addr(i), layout.Settings{})
		if term := storetest.Must(s.Term(t.Context(), format.JobStream))(t); conn.NC.ConnectedServerName() != holder && term.First {
			t.Fatalf("through server %d the term is %+v", i, term)
		}
	}
}

func TestAMigratedStoreIsMixedWhileAFormerProcessAnswers(t *testing.T) {
	t.Parallel()
	var stores []*layout.Streams
	var first string
	for _, subject := range []string{"", format.FormerGateways, format.ProducersSubject} {
		url := natstest.Single(t).URL()
		conn, fresh := open(t, url, layout.Settings{Shards: 1})
		index := configOf(t, conn, format.IndexStream)
		if index.Metadata["rejoin.format"] = "1"; fresh.Mixed() {
			t.Fatal("a new store is mixed")
		}
		storetest.Must(conn.JS.UpdateStream(t.Context(), index))(t)
		storetest.Must(conn.Listen(cmp.Or(subject, "nothing"), func(msg *nats.Msg) {
			if subject == format.ProducersSubject {
				_ = msg.Respond([]byte("{}"))
			}
		}))(t)
		_, s := open(t, url, layout.Settings{})
		storetest.OK(t, s.Apply(t.Context(), layout.Settings{}))
		stores, first = append(stores, s), cmp.Or(first, url)
	}
	// This one is opened last, so the others have had as long.
	_, alone := open(t, first, layout.Settings{})
	storetest.Eventually(t, func() error {
		if alone.Mixed() {
			return errors.New("it is still mixed")
		}
		return nil
	})
	if !stores[1].Mixed() || !stores[2].Mixed() {
		t.Fatal("a former gateway or producer was overlooked")
	}
}
