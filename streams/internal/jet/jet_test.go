package jet_test

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

func withStream(t *testing.T, servers *natstest.Servers, name string) *jet.Conn {
	conn := storetest.Connect(t, servers.URL())
	conn.Replicated.Store(servers.Len() > 1)
	storetest.Eventually(t, func() error {
		_, err := conn.JS.CreateStream(t.Context(), jetstream.StreamConfig{Name: name, Subjects: []string{name + ".>"}, Replicas: servers.Len()})
		return err
	})
	return conn
}

func TestAPutHoldsOnlyAfterTheSubjectsLastMessage(t *testing.T) {
	conn := withStream(t, natstest.Single(t), "S")
	put := func(after uint64, state string) (uint64, error) {
		seq, _, err := conn.PutAfter(t.Context(), jet.Briefly, jet.Fenced{Stream: "S", Subject: "S.a", After: after}, jet.Always(state))
		return seq, err
	}
	first := storetest.Must(put(0, "first"))(t)
	storetest.Must(conn.Put(t.Context(), jet.Once, "S.b", "", nil))(t)
	if _, err := put(0, "rival"); !errors.Is(err, jet.ErrFenced) {
		t.Fatalf("a second first message got %v", err)
	}
	storetest.Must(put(first, "second"))(t)
	if last := storetest.Must(conn.Get(t.Context(), jet.Once, "S", jet.Query{Last: "S.a"}))(t); last.State() != "second" {
		t.Fatalf("the last message is %q", last.State())
	}
}

func TestRemoveSparesAMessageThatIsNotMeant(t *testing.T) {
	conn := withStream(t, natstest.Single(t), "S")
	seq := storetest.Must(conn.Put(t.Context(), jet.Once, "S.a", "mine", nil))(t)
	for _, c := range []struct {
		meant string
		left  uint64
	}{{"another", 1}, {"mine", 0}, {"mine", 0}} {
		storetest.OK(t, conn.Remove(t.Context(), jet.Once, "S", jet.Query{Seq: seq}, func(m *jet.Message) bool { return m.State() == c.meant }))
		if left := storetest.Must(conn.Count(t.Context(), jet.Once, "S", "S.a"))(t); left != c.left {
			t.Fatalf("removing %q left %d", c.meant, left)
		}
	}
}

func TestARecheckWritesNothingAndMindsOnlyOurElections(t *testing.T) {
	t.Parallel()
	servers := natstest.Cluster(t)
	setup := withStream(t, servers, "REJOIN_S")
	withStream(t, servers, "OTHER")
	storetest.Must(setup.Put(t.Context(), jet.Briefly, "REJOIN_S.a", "", nil))(t)
	conn := storetest.Connect(t, servers.URL())
	conn.Replicated.Store(true)
	elect := func(stream string) {
		elected := storetest.Must(conn.NC.SubscribeSync("$JS.EVENT.ADVISORY.STREAM.LEADER_ELECTED." + stream))(t)
		storetest.Eventually(t, func() error {
			_, err := conn.NC.Request("$JS.API.STREAM.LEADER.STEPDOWN."+stream, nil, time.Second)
			if err == nil {
				_, err = elected.NextMsg(10 * time.Second)
			}
			return err
		})
	}
	quick := func() bool {
		recheck := conn.Recheck("REJOIN_S")
		storetest.OK(t, recheck.Wait(t.Context(), jet.Briefly))
		return recheck.Likely()
	}

	elect("OTHER")
	leader := servers.Leader("REJOIN_S")
	before := servers.RaftEntries(leader, "REJOIN_S")
	for range 10 {
		if !quick() {
			t.Fatal("after another stream's election, a no had to be repeated for long")
		}
	}
	if written := servers.RaftEntries(leader, "REJOIN_S") - before; written != 0 || before == 0 {
		t.Fatalf("ten rechecks added %d Raft entries to %d", written, before)
	}
	elect("REJOIN_S")
	storetest.Eventually(t, func() error {
		if quick() {
			return errors.New("after our own election, one repeat was enough")
		}
		return nil
	})
}

func TestALeaderThatHearsNobodyHasNoQuorum(t *testing.T) {
	for _, c := range []struct {
		silences []time.Duration
		want     bool
	}{{[]time.Duration{time.Second, time.Hour}, true}, {[]time.Duration{4 * time.Second, 0}, false}, {nil, false}} {
		info := &jetstream.StreamInfo{Config: jetstream.StreamConfig{Replicas: 3}, Cluster: &jetstream.ClusterInfo{Leader: "n0"}}
		for _, silence := range c.silences {
			info.Cluster.Replicas = append(info.Cluster.Replicas, &jetstream.PeerInfo{Active: silence})
		}
		if got := jet.HasQuorum(info); got != c.want {
			t.Errorf("peers last heard %v ago give %v", c.silences, got)
		}
	}
}

func TestAnAccountWithLowLimitsIsRefused(t *testing.T) {
	for limit, want := range map[string]string{"max_payload: 64KB": "max_payload", "max_subscriptions: 100": "max_subscriptions"} {
		servers := natstest.Configured(t, "jetstream {}\naccounts { A { jetstream: true, users: [{user: u, password: p}], limits { "+limit+" } } }")
		conn, err := jet.Connect(jet.Connection{URL: "nats://u:p@" + servers.Addr(0)}, "test", "", slog.New(slog.DiscardHandler))
		if err == nil {
			conn.Close()
		}
		if err == nil || !strings.Contains(err.Error(), "raise") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", limit, err)
		}
	}
}

func TestOnlyRecentServersWillDo(t *testing.T) {
	// 2.9 and 2.10 give no level, 2.11 gives 1, and 2.12 gives 2.
	for level, want := range []bool{false, false, true, true} {
		if err := jet.CheckVersion(level); (err == nil) != want {
			t.Errorf("level %d gave %v", level, err)
		}
	}
}
