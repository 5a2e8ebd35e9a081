package gateway

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

// holds looks for a secret as it is, and in base64 at each of the three alignments.
func holds(text, secret string) bool {
	for shift := range 3 {
		part := secret[shift:]
		if strings.Contains(text, base64.StdEncoding.EncodeToString([]byte(part[:len(part)/3*3]))) {
			return true
		}
	}
	return strings.Contains(text, secret)
}

// storedBytes stops NATS and returns all that is in its files.
func (w *world) storedBytes() string {
	w.nats.Stop(0)
	var all strings.Builder
	files := os.DirFS(w.nats.Dir(0))
	err := fs.WalkDir(files, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(files, path)
		all.Write(data)
		return err
	})
	if err != nil {
		w.t.Fatal(err)
	}
	return all.String()
}

func TestRequestsAndCredentialsAreInNoFileLogOrReply(t *testing.T) {
	const prompt, callerKey, serverKey, queryKey, state = "private-prompt-text", "callers-provider-key", "servers-provider-key", "key-in-the-query", "checkpointed-state"
	rec := newRecorder()
	w := newWorld(t, setup{
		Options: withAuth(),
		proxy:   producer.Backend{Headers: map[string]string{"X-Provider-Key": serverKey}},
		backend: func(w http.ResponseWriter, r *http.Request) {
			if rec.note(r); r.URL.Path != "/base/hangs-up" {
				say(w, `event: rejoin.checkpoint`+"\n"+`data: "`+state+`"`, "data: the-visible-answer")
			}
			panic(http.ErrAbortHandler) // a failed run keeps its checkpoint
		},
		tasks: map[string]producer.Task{"t": func(_ context.Context, run *producer.Run) error {
			return errors.Join(run.Checkpoint(state), errors.New("failed"))
		}},
	})
	acme, ann := w.as(acmeKey), userJWT(t, "acme", "ann")
	var replies strings.Builder
	call := func(c caller, method, path string, body any, headers ...string) {
		reply := c.do(method, path, body, headers...)
		fmt.Fprintln(&replies, reply.Header, string(reply.Body))
	}
	provider := object{"Authorization": "Bearer " + callerKey}
	for _, text := range []string{prompt, strings.Repeat(prompt, 60_000)} { // in the start record, and apart from it
		call(acme, post, "/v1/runs", object{"backend": "ai", "path": "/x?key=" + queryKey, "headers": provider, "body": object{"p": text}}, "Accept", sse)
		call(acme, post, "/v1/runs", object{"task": "t", "input": text}, "Accept", sse)
	}
	call(w.as(callerKey), post, "/proxy/ai/hangs-up?key="+queryKey, prompt, "Rejoin-Key", ann)
	call(w.as(callerKey), post, "/api/chat", object{"id": "t", "p": prompt}, "Rejoin-Key", acmeKey)
	call(w.as(callerKey), get, "/v1/runs?token="+acmeKey, nil)
	call(w.caller, get, "/v1/runs?token="+acmeKey, nil)
	token := acme.start(object{"id": "r"}).ReadToken
	call(w.caller, get, "/v1/runs/r?token="+token, nil)
	for _, id := range acme.listed("status=failed") {
		for _, view := range []string{"", "/events", "/timeline"} {
			call(acme, get, "/v1/runs/"+id+view, nil)
		}
	}
	for _, path := range []string{"/v1/runs", "/v1/health", "/api/health", "/metrics"} {
		call(acme, get, path, nil)
	}

	got := receive(t, rec)
	same(t, "what the backend got", []string{got.uri, got.header.Get("Authorization"), got.header.Get("X-Provider-Key"), got.body},
		[]string{"/base/x?key=" + queryKey, "Bearer " + callerKey, serverKey, `{"p":"` + prompt + `"}`})
	w.stopProducer()
	places := map[string]string{"the files": w.storedBytes(), "the log": w.logs.String(), "the replies": replies.String()}
	// These show that the search looks in the right places.
	for place, present := range map[string]string{"the files": "the-visible-answer", "the log": "run=run_", "the replies": "the-visible-answer"} {
		same(t, present+" is in "+place, holds(places[place], present), true)
	}
	for place, text := range places {
		for _, secret := range []string{prompt, callerKey, serverKey, queryKey, state, acmeKey, ann, token, jwtSecret, w.secrets()[0]} {
			if holds(text, secret) {
				t.Errorf("%q is in %s", secret, place)
			}
		}
	}
}

func TestOurCredentialsNeverReachABackend(t *testing.T) {
	rec := newRecorder()
	w := newWorld(t, setup{Options: withAuth(), backend: rec.serve})
	token := w.as(acmeKey).start(nil).ReadToken
	for _, ours := range []string{acmeKey, userJWT(t, "acme", "ann")} {
		everywhere := []string{"X-Api-Key", ours, "Cookie", "session=" + ours, "Referer", appOrigin + "/?token=" + token, "X-Kept", "yes"}
		thread := object{"id": ours[:3]}
		w.as(ours).want(200, post, "/api/chat", thread, everywhere...)
		w.as(ours).want(200, post, "/proxy/ai/x?key="+ours+"&token="+token, "{}", everywhere...)
		w.as("the provider's").want(200, post, "/proxy/ai/x", "{}", append(everywhere, "Rejoin-Key", ours)...)
		w.as(ours).start(object{"backend": "ai", "headers": object{"authorization": "Bearer " + ours, "rejoin-key": ours, "X-Kept": "yes"}})
		for _, authorization := range []string{"", "", "Bearer the provider's", ""} {
			got := receive(t, rec)
			if text := fmt.Sprint(got); holds(text, ours) || holds(text, token) {
				t.Errorf("the backend got %s", text)
			}
			same(t, "what is the backend's", got.header.Get("X-Kept")+got.header.Get("Authorization"), "yes"+authorization)
		}
	}
}

func TestOurCredentialsAreDroppedFromEveryQueryAndInEverySpelling(t *testing.T) {
	rec, opts := newRecorder(), withAuth()
	opts.Auth.OperatorKeys = []string{operatorKey}
	w := newWorld(t, setup{Options: opts, backend: rec.serve})
	acme := w.as(acmeKey)
	for _, ours := range []string{acmeKey, operatorKey, userJWT(t, "acme", "ann"), acme.start(nil).ReadToken} {
		encoded := fmt.Sprintf("%%%02X", ours[0]) + ours[1:]
		path := "/x?a=1&key=" + ours + "&" + ours + "&next=" + url.QueryEscape("/?k="+encoded) + "&b=%zz"
		headers := []string{"X-Named", "acme:" + ours, "Cookie", "theme=dark; session=" + encoded}
		acme.want(200, post, "/api/chat", object{"id": "t", "backendUrl": w.backendURL + path}, headers...)
		acme.want(200, post, "/agui/ai"+path, object{"threadId": "t", "runId": ours[len(ours)-8:]}, headers...)
		acme.start(object{"backend": "ai", "path": path, "headers": object{headers[0]: headers[1], headers[2]: headers[3]}})
		for range 3 {
			got := receive(t, rec)
			same(t, "what the backend got", []string{got.uri, got.header.Get("Cookie"), got.header.Get("X-Named")}, []string{"/base/x?a=1&b=%zz", "theme=dark", ""})
		}
	}
}

func TestSecretCanBeRotated(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth(), store: streams.Options{Secrets: []string{"old"}}})
	request := func(id string) object { return object{"id": id, "task": "echo", "input": "sealed"} }
	w.tasks = map[string]producer.Task{"echo": func(_ context.Context, run *producer.Run) error {
		var input string
		return errors.Join(run.Input(&input), run.Emit("", []byte(input)))
	}}
	with := func(secrets ...string) *node {
		w.setup.store.Secrets = secrets
		return w.newNode(t)
	}

	before := w.as(acmeKey).start(request("before"))
	during := with("new", "old")
	during.as(acmeKey).want(200, post, "/v1/runs", request("before"))
	stop := w.produce(during.store, nil)
	during.as(before.ReadToken).open(before.EventsURL).finish("sealed", completed)
	stop()

	resealed, stranded := during.as(acmeKey).start(request("during")), w.as(acmeKey).start(request("stranded"))
	after := with("new")
	w.produce(after.store, nil)
	after.as(resealed.ReadToken).open(resealed.EventsURL).finish("sealed", completed)
	refused(t, after.as(before.ReadToken).do(get, before.path(), nil), 401, "unauthorized", "another --secret")
	acme := after.as(acmeKey)
	acme.open(before.EventsURL).finish("sealed", completed) // events need no secret
	// A run that was sealed with a dropped secret waits for a producer that has it.
	if run := acme.run("stranded"); run.Status != "queued" {
		t.Errorf("a run sealed with a dropped secret: %+v", run)
	}
	w.produce(during.store, nil)
	acme.open(stranded.EventsURL).finish("sealed", completed)
}
