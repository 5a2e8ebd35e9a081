package gateway

import (
	"testing"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

func TestAGUIIDsBecomeOurs(t *testing.T) {
	const begun, text, aborted = `{"type":"RUN_STARTED"}`, `{"type":"TEXT_MESSAGE_CHUNK"}`, `{"type":"RUN_ERROR","message":"The run was cancelled.","code":"abort"}`
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	body := object{"threadId": "t/1", "runId": "r 1", "messages": []any{}}
	w.later(post, "/agui/ai/agent", body)
	call := receive(t, backend)
	call.say("data: "+begun, "data: "+text)

	joined := w.open("/agui/ai/agent?offset=-1&runId=r+1")
	cursor := joined.expect(begun)
	repeated := w.openWith(post, "/agui/ai/agent", body, "X-Run-Id", "r 1", "Last-Event-ID", cursor)
	rejoined := w.open("/agui/ai?offset=-1&runId=r+1", "Last-Event-ID", cursor)
	same(t, "the run", []any{call.uri, parse[rig.Run](t, w.want(200, get, "/v1/threads/t%2F1/run", nil)).ID}, "[/base/agent r 1]")
	w.want(200, post, "/api/stop", body)
	for _, reader := range []feed{joined, repeated, rejoined} {
		reader.finish(text, aborted)
	}

	w.want(202, post, "/api/stop", object{"runId": "late"})
	w.openWith(post, "/agui/ai", object{"threadId": "t/1", "runId": "late", "messages": []any{}}, "Accept", sse).finish(aborted)
	refused(t, w.do(post, "/agui/ai", object{"threadId": "t"}), 400, "bad_request", "runId")
	refused(t, w.do(get, "/agui/ai?offset=now&runId=late", nil), 400, "bad_cursor", "event id")
	refused(t, w.do(get, "/agui/ai?offset=-1&runId=none", nil), 404, "not_found", "none")
	same(t, "further calls", len(backend), 0)

	history, _ := w.later(get, "/agui/ai?threadId=t", nil)
	receive(t, backend).reply(200, jsonType, `{"messages":[]}`)
	same(t, "a thread's history", shown(receive(t, history)), `200 {"messages":[]}`)
}

func TestAnAGUIRunIsReadOnlyByThoseWhoMaySeeIt(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth(), backend: newRecorder().serve})
	ann := w.as(userJWT(t, "acme", "ann"))
	ann.want(200, post, "/agui/ai", object{"threadId": "t", "runId": "r"})
	ann.open("/agui/ai?offset=-1&runId=r").finish("hello")
	refused(t, w.as(userJWT(t, "acme", "bo")).do(get, "/agui/ai?offset=-1&runId=r", nil), 404, "not_found", "no run")
}
