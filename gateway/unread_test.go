package gateway

import (
	"net/http"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// goesUnread waits without reading. A fresh run that does so is also the tests' clock: a second has surely passed.
func (c caller) goesUnread(id string) {
	c.t.Helper()
	var run rig.Run
	eventually(c.t, "run "+id+" ends", func() bool { run = c.run(id); return run.Ended() })
	same(c.t, "the end of "+id, run.Status+"/"+run.Reason, "cancelled/unread")
}

func (c caller) outlivesItsLimit(ids ...string) {
	c.t.Helper()
	c.goesUnread(c.start(object{"cancel_unread": "2s"}).ID)
	for _, id := range ids {
		same(c.t, "the status of "+id, c.run(id).Status, "running")
	}
}

func talking(w http.ResponseWriter, r *http.Request) {
	say(w, "data: A")
	hang(r)
}

func TestARunIsCancelledOnceNoGatewayHasAReader(t *testing.T) {
	w := newWorld(t, setup{backend: talking})
	other := w.newNode(t)
	starter := w.openWith(post, "/proxy/ai", "{}", "Rejoin-Run-Id", "r", "Rejoin-Thread", "t", "Rejoin-Cancel-Unread", "1s")
	starter.expect("A")
	elsewhere := other.open("/v1/threads/t/events")
	elsewhere.next()
	elsewhere.expect("A")
	starter.Close()
	w.outlivesItsLimit("r", w.start(object{"backend": "ai"}).ID)
	elsewhere.Close()
	w.goesUnread("r")

	queued := w.start(object{"task": "untaken"}, "Rejoin-Cancel-Unread", "1s")
	w.goesUnread(queued.ID)
	for _, bad := range []string{"30", "soon", "-5s", "10ms"} {
		refused(t, w.do(post, "/v1/runs", object{"cancel_unread": bad}), 400, "bad_request", "such as 30s")
		refused(t, w.do(post, "/proxy/ai", "{}", "Rejoin-Cancel-Unread", bad), 400, "bad_request", "such as 30s")
	}
}

func TestABackendsLimitHoldsUnlessTheStartHasItsOwn(t *testing.T) {
	w := newWorld(t, setup{backend: talking})
	w.Backends[0].CancelUnread = time.Second
	c := w.newNode(t)
	patient := c.start(object{"backend": "ai", "cancel_unread": "1h"})
	c.goesUnread(c.start(object{"backend": "ai"}).ID)
	c.outlivesItsLimit(patient.ID)
}

func TestReadersWhoComeAndGoAreNotNobody(t *testing.T) {
	w := newWorld(t, setup{})
	run := w.start(object{"cancel_unread": "3s"})
	for clock := w.start(object{"cancel_unread": "5s"}); !w.run(clock.ID).Ended(); time.Sleep(50 * time.Millisecond) {
		same(t, "the status", w.message(run).Status, "running")
	}
	w.goesUnread(run.ID)
}

func TestADrainAndAnOutageAreNotNobody(t *testing.T) {
	w := newWorld(t, setup{backend: talking})
	draining := w.newNode(t)
	draining.openWith(post, "/v1/runs", object{"id": "drained", "backend": "ai", "cancel_unread": "1s"}, "Accept", sse).expect("A")
	draining.gateway.Drain(t.Context())
	w.outlivesItsLimit("drained")

	reader := w.openWith(post, "/v1/runs", object{"id": "cut off", "backend": "ai", "cancel_unread": "1s"}, "Accept", sse)
	reader.expect("A")
	w.nats.Stop(0)
	w.reach(map[string]float64{"nats_connected": 0})
	reader.Close()
	time.Sleep(1500 * time.Millisecond)
	w.nats.Start(0)
	for _, n := range []*node{w.node, draining} {
		eventually(t, "NATS is back", func() bool { return n.store.Ready(t.Context()) == nil })
	}
	w.outlivesItsLimit("cut off")
	w.goesUnread("drained") // nobody came back
	w.goesUnread("cut off")
}
