package gateway

import (
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const (
	tryHeader = "X-Stainless-Retry-Count"
	jsonType  = "application/json"
)

func (w *world) tickets() jetstream.Stream {
	stream, err := w.jetStream().Stream(w.t.Context(), "REJOIN_THREADS")
	if err != nil {
		w.t.Fatal(err)
	}
	return stream
}

// awaitTickets waits until so many callers are marked as having no answer yet.
func (w *world) awaitTickets(count int) {
	w.t.Helper()
	stream := w.tickets()
	eventually(w.t, "the tickets are stored", func() bool {
		info, err := stream.Info(w.t.Context())
		return err == nil && int(info.State.Msgs) == count
	})
}

func (w *world) awaitRetry() {
	w.t.Helper()
	stream := w.tickets()
	eventually(w.t, "a retry waits", func() bool {
		msg, err := stream.GetLastMsgForSubject(w.t.Context(), "rejoin.thread.>")
		return err == nil && strings.Contains(string(msg.Data), `"try":1`)
	})
}

func TestARetryAfterARefusalReachesTheBackend(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	for _, name := range []string{"Rejoin-Run-Id", "Idempotency-Key"} {
		id := "by " + name
		ask := func(path string, status int, body string) {
			replies, _ := w.later(post, path, "{}", name, id, "Rejoin-Thread", name)
			receive(t, backend).reply(status, jsonType, body)
			got := receive(t, replies)
			same(t, name, []any{got.Status, string(got.Body)}, []any{status, body})
		}
		ask(chatPath, 429, "1")
		thread := w.open("/v1/threads/" + name + "/events")
		ask(chatPath, 307, "2")
		ask(chatPath+"/", 200, "{}") // where a redirect led
		same(t, "a repeat", shown(w.do(post, chatPath+"/", "{}", name, id, "Rejoin-Thread", name)), "200 {}")
		refused(t, w.do(post, chatPath, `{"other":1}`, name, id), 409, "id_taken", "different request")
		same(t, "the thread's runs", []any{w.listed("thread=" + name), w.run(id).Status, len(backend)}, []any{[]string{id}, "completed", 0})
		for show(thread.next()) != completed { // a follower of the thread is shown the run that took the id
		}
	}
}

func TestARepeatedStartOnV1StillReturnsARefusedRun(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	run := w.start(object{"id": "r", "backend": "ai"})
	receive(t, backend).reply(429, jsonType, "{}")
	same(t, "the end", w.outcome(run), "failed/backend_error")
	same(t, "the repeat", parse[rig.Run](t, w.want(200, post, "/v1/runs", object{"id": "r", "backend": "ai"})).Status, "failed")
}

func TestARetryAfterATimeOutJoinsItsRunOnAnyGateway(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	other := w.newNode(t)
	_, timeOut := w.later(post, chatPath, "{}", tryHeader, "0")
	call := receive(t, backend)
	w.awaitTickets(1)
	timeOut()
	_, timeOut = other.later(post, chatPath, "{}", tryHeader, "1")
	w.awaitRetry()
	timeOut()
	call.reply(200, jsonType, `{"n":1}`) // while nobody waits
	same(t, "the last try", shown(w.do(post, chatPath, "{}", tryHeader, "2")), `200 {"n":1}`)
	same(t, "runs and further calls", []int{len(w.listed("")), len(backend)}, "[1 0]")
	w.awaitTickets(0)
}

func TestTwoEqualCallsStayTwo(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	answers := func(replies ...<-chan *rig.Reply) (got []string) {
		for _, reply := range replies {
			got = append(got, shown(receive(t, reply)))
		}
		slices.Sort(got)
		return got
	}

	// Both time out, and both retry.
	_, timeOutA := w.later(post, chatPath, "{}", tryHeader, "0")
	_, timeOutB := w.later(post, chatPath, "{}", tryHeader, "0")
	first, second := receive(t, backend), receive(t, backend)
	w.awaitTickets(2)
	timeOutA()
	timeOutB()
	eventually(t, "both have gone", func() bool { return w.metric("readers") == 0 })
	a, _ := w.later(post, chatPath, "{}", tryHeader, "1")
	b, _ := w.later(post, chatPath, "{}", tryHeader, "1")
	first.reply(200, jsonType, "1")
	second.reply(200, jsonType, "2")
	same(t, "the answers", answers(a, b), "[200 1 200 2]")
	w.awaitTickets(0)

	// One still waits, and the other's first try never came.
	a, _ = w.later(post, chatPath, "{}", tryHeader, "0")
	first = receive(t, backend)
	w.awaitTickets(1)
	b, _ = w.later(post, chatPath, "{}", tryHeader, "1")
	receive(t, backend).reply(200, jsonType, "4")
	first.reply(200, jsonType, "3")
	same(t, "the answers", answers(a, b), "[200 3 200 4]")
	w.awaitTickets(0)

	// One was given up for good. Neither a new call, nor its retry after a refusal, nor another account's retry takes it.
	_, timeOutA = w.later(post, chatPath, "{}", tryHeader, "0")
	receive(t, backend)
	w.awaitTickets(1)
	timeOutA()
	a, _ = w.later(post, chatPath, "{}", tryHeader, "0")
	receive(t, backend).reply(429, jsonType, "5")
	same(t, "the refusal", answers(a), "[429 5]")
	w.awaitTickets(2)
	a, _ = w.later(post, chatPath, "{}", tryHeader, "1")
	receive(t, backend).reply(200, jsonType, "6")
	b, _ = w.later(post, chatPath, "{}", tryHeader, "1", "Authorization", "Bearer another")
	receive(t, backend).reply(200, jsonType, "7")
	same(t, "the answers", answers(a, b), "[200 6 200 7]")
}

func TestARetryJoinsThoughAProxyHoldsTheOldConnectionOpen(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	w.later(post, chatPath, "{}", tryHeader, "0", "X-Stainless-Read-Timeout", "0.000001")
	call := receive(t, backend)
	w.awaitTickets(1)
	retry, _ := w.later(post, chatPath, "{}", tryHeader, "1")
	w.awaitRetry()
	call.reply(200, jsonType, "1")
	same(t, "the answer and further calls", []any{shown(receive(t, retry)), len(backend)}, "[200 1 0]")
}

func TestACancelIsNotRetried(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	replies, _ := w.later(post, chatPath, "{}", tryHeader, "0")
	id := receive(t, backend).header.Get("Rejoin-Run-Id")
	w.awaitTickets(1)
	w.want(200, post, rig.RunPath(id)+"/cancel", nil)
	refused(t, receive(t, replies), 400, "cancelled", "before the backend answered")
	refused(t, w.do(post, chatPath, "{}", tryHeader, "1"), 400, "cancelled", "before the backend answered")
	same(t, "further calls", len(backend), 0)
}
