package gateway

import (
	"bytes"
	"compress/gzip"
	"strings"
	"testing"
)

func TestJSONIsReadHoweverItIsLabelledOrSaved(t *testing.T) {
	w := newWorld(t, setup{})
	for _, kind := range []string{"application/x-www-form-urlencoded", "text/plain", "application/json; charset=UTF-8"} {
		for _, body := range []string{`{"thread":"北"}`, "\uFEFF{\"thread\":\"北\"}", "\r\n{\r\n\t\"thread\": \"\\u5317\",\r\n\"id\": null, \"backend\": null\r\n}\r\n"} {
			run := w.start(body, "Content-Type", kind)
			same(t, "thread", run.Thread, "北")
			w.want(200, post, run.EventsURL, "\uFEFF\"北\"\r\n", "Content-Type", kind)
			w.want(200, post, run.path()+"/end", "\uFEFF{}", "Content-Type", kind)
			w.open(run.EventsURL).finish(`"北"`, completed)
		}
	}
}

func TestBadStartNamesItsCause(t *testing.T) {
	w := newWorld(t, setup{Options: Options{Backends: []Backend{{Name: "ai"}}}})
	for body, want := range map[string][2]string{
		`{"id":"a"`:             {"bad_json", "not JSON"},
		`{'id':'a'}`:            {"bad_json", "at byte 2"},
		`{"id":"a",}`:           {"bad_json", "at byte"},
		`{}{}`:                  {"bad_json", "goes on"},
		`[]`:                    {"bad_json", "object"},
		`id=a`:                  {"bad_json", "object"},
		"\xFF\xFE{\x00}\x00":    {"bad_json", "UTF-16"},
		"{\"id\":\"caf\xE9\"}":  {"bad_json", "UTF-8"},
		`{"id":7}`:              {"bad_request", `"id" must be a JSON string`},
		`{"id":""}`:             {"bad_request", "empty"},
		`{"threadId":"t"}`:      {"bad_request", `unknown field "threadId"`},
		`{"on_conflict":"ask"}`: {"bad_request", "reject or replace"},
		`{"body":{}}`:           {"bad_request", "backend"},
		`{"input":1}`:           {"bad_request", "task"},
		`{"task":""}`:           {"bad_request", "empty"},
		`{"backend":"other"}`:   {"unknown_backend", "--backend"},
		`{"backend":""}`:        {"unknown_backend", "set: ai"},

		`{"backend":"ai","task":"t"}`:                    {"bad_request", "not both"},
		`{"backend":"ai","headers":[]}`:                  {"bad_request", `"headers" must be a JSON object`},
		`{"backend":"ai","headers":{"a":"b\r\nc: d"}}`:   {"bad_request", `header "a"`},
		`{"task":"` + strings.Repeat("t", 10_000) + `"}`: {"bad_request", "name"},
	} {
		refused(t, w.do(post, "/v1/runs", body), 400, want[0], want[1])
	}
	same(t, "runs", w.listed(""), "[]")
}

func TestCompressedBodyIsRefusedNotMisread(t *testing.T) {
	w := newWorld(t, setup{})
	var packed bytes.Buffer
	zip := gzip.NewWriter(&packed)
	write(t, zip, "{}\n")
	if err := zip.Close(); err != nil {
		t.Fatal(err)
	}
	run := w.start(nil)
	refused(t, w.do(post, "/v1/runs", packed.String(), "Content-Encoding", "gzip"), 415, "bad_encoding", "gzip")
	for _, kind := range []string{"application/json", ndjson, sse} {
		refused(t, w.do(post, run.EventsURL, packed.String(), "Content-Encoding", "gzip", "Content-Type", kind), 415, "bad_encoding", "gzip")
	}
	same(t, "events", w.run(run.ID).Events, 0)
}

func TestWrongRouteOrMethodIsExplained(t *testing.T) {
	w := newWorld(t, setup{})
	refused(t, w.do(get, "/v1/run", nil), 404, "no_route", "/openapi.yaml")
	refused(t, w.do(get, "/v1/runs/", nil), 404, "no_route", "/v1/runs/")
	refused(t, w.do(get, "/api/chat", nil), 405, "method_not_allowed", "takes POST")
	refused(t, w.do(get, "/proxy/ai/models", nil), 400, "unknown_backend", "--backend")
	reply := w.do("PUT", "/v1/runs/r1", "{}")
	refused(t, reply, 405, "method_not_allowed", "not PUT")
	same(t, "Allow", reply.Header.Get("Allow"), "GET, DELETE")
}
