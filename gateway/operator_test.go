package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

const operatorKey = "key-of-the-operator-5d1e"

func TestOnlyTheOperatorSeesTheInstallationAndEveryTenant(t *testing.T) {
	opts := withAuth()
	opts.Auth.OperatorKeys = []string{operatorKey}
	w := newWorld(t, setup{Options: opts, backend: newRecorder().serve})
	acme, beta, operator := w.as(acmeKey), w.as(betaKey), w.as(operatorKey)
	acme.outcome(acme.start(object{"id": "a", "backend": "ai"}))
	beta.start(object{"id": "b", "thread": "t"})
	for _, path := range []string{"/v1/health", "/api/health", "/metrics"} {
		refused(t, acme.do(get, path, nil), 403, "forbidden", "--operator-key")
		operator.want(200, get, path, nil)
	}
	for c, named := range map[caller]bool{acme: false, operator: true} {
		same(t, "the timeline names the producer", strings.Contains(string(c.want(200, get, "/v1/runs/a/timeline", nil, "Rejoin-Tenant", "acme").Body), `"p1"`), named)
	}

	type listed struct{ Runs []struct{ ID, Tenant string } }
	same(t, "every tenant's", parse[listed](t, operator.do(get, "/v1/runs", nil)), "{Runs:[{ID:b Tenant:beta} {ID:a Tenant:acme}]}")
	same(t, "those that are live", operator.listed("status=running"), "[b]")
	same(t, "one tenant's", operator.listed("tenant=acme"), "[a]")
	same(t, "a wildcard", operator.listed("tenant=*"), "[]")
	refused(t, operator.do(get, "/v1/runs?thread=t", nil), 400, "bad_request", "tenant")
	refused(t, operator.do(get, "/v1/runs?tenant=%00", nil), 400, "bad_request", "tenant")
	operator.want(200, post, "/v1/runs/b/cancel", nil, "Rejoin-Tenant", "beta")

	same(t, "a tenant that names another", acme.listed("tenant=beta"), "[a]")
	refused(t, acme.do(get, "/v1/runs/b", nil, "Rejoin-Tenant", "beta"), 404, "not_found", "")
	if tenants := parse[struct{ Tenants []fair.Share }](t, operator.do(get, "/v1/health", nil)).Tenants; len(tenants) != 2 || tenants[0].Tenant != "acme" {
		t.Errorf("the heaviest are %v", tenants)
	}
}

func TestATenantCallsOnlyItsBackends(t *testing.T) {
	opts := withAuth()
	opts.Backends = []Backend{{Name: "dear", URL: "http://dear.invalid"}}
	w := newWorld(t, setup{Options: opts, backend: misbehaving})
	before := w.as(betaKey).start(object{"backend": "ai", "path": "/backend_error"})
	w.as(betaKey).outcome(before)
	w.TenantBackends = map[string][]string{"acme": {"ai"}, "*": {"dear"}}
	n := w.newNode(t)
	acme, beta := n.as(userJWT(t, "acme", "ann")), n.as(betaKey)
	for path, body := range map[string]any{
		"/v1/runs": object{"backend": "ai"}, "/proxy/ai/x": "{}", "/proxy/absent/x": "{}", "/agui/ai": object{"threadId": "t", "runId": "r"},
		"/api/chat": object{"id": "t", "backendUrl": w.backendURL}, before.path() + "/retry": nil,
	} {
		refused(t, beta.do(post, path, body), 403, "backend_not_allowed", "tenant may call")
	}
	acme.want(200, post, "/proxy/ai/completed", "{}")
	acme.openWith(post, "/api/chat", `{"id":"t"}`).expect("1") // its one backend needs no backendUrl
	refused(t, acme.do(post, "/proxy/dear/x", "{}"), 403, "backend_not_allowed", "may call ai, and not")
}

func TestRunsShowTheirOwnerAndAreListedByIt(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth()})
	ann, acme := w.as(userJWT(t, "acme", "ann b")), w.as(acmeKey)
	ann.end(ann.start(object{"id": "a", "thread": "t"}))
	acme.start(object{"id": "for her", "thread": "t"})
	acme.start(object{"id": "k"})
	for id, want := range map[string]string{"a": `"ann b"`, "for%20her": `"ann b"`, "k": "null"} {
		same(t, id, string(parse[struct{ User json.RawMessage }](t, acme.do(get, "/v1/runs/"+id, nil)).User), want)
	}
	for _, c := range []caller{acme, ann} {
		same(t, "hers", c.listed("user=ann+b"), "[for her a]")
		same(t, "hers that are live", c.listed("user=ann+b&status=running&thread=t"), "[for her]")
		refused(t, c.do(get, "/v1/runs?user=", nil), 400, "bad_request", "user")
	}
	same(t, "nobody's", acme.listed("user=*"), "[]")
	same(t, "another tenant's", w.as(betaKey).listed("user=ann+b"), "[]")
	refused(t, ann.do(get, "/v1/runs?user=bob", nil), 403, "forbidden", "its own")
}

func TestErasingLeavesNothingOfAUserOrAThreadAndAllElse(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth(), backend: misbehaving, tasks: map[string]producer.Task{
		"fail": func(_ context.Context, run *producer.Run) error {
			return errors.Join(run.Checkpoint("state"), errors.New("no"))
		},
	}})
	if err := w.node.store.SubscribeNotices(t.Context()); err != nil {
		t.Fatal(err)
	}
	ann, bob, acme, namesake := w.as(userJWT(t, "acme", "annabel")), w.as(userJWT(t, "acme", "bob")), w.as(acmeKey), w.as(userJWT(t, "beta", "annabel"))
	ann.start(object{"backend": "ai", "thread": "hers"}) // it stays live
	ann.outcome(ann.start(object{"task": "fail", "input": strings.Repeat("x", 10*kib), "thread": "dismissed"}))
	ann.want(200, post, "/api/cancel", object{"threadId": "dismissed"})
	ann.want(204, del, ann.start(nil).path(), nil) // only its notice is left
	ann.do(post, "/proxy/ai/backend_error", "{}", "X-Stainless-Retry-Count", "0")
	bob.end(bob.start(object{"id": "kept", "thread": "his"}))
	bob.end(bob.start(object{"thread": "doomed"}))
	namesake.end(namesake.start(object{"id": "kept"}))

	for _, query := range []string{"", "user=", "user=annabel&thread=", "usr=annabel&thread=his", "user=annabel&user=bob", "thread=his&user=%zz", "user=annabel&tenant=beta"} {
		refused(t, acme.do(del, "/v1/runs?"+query, nil), 400, "bad_request", "thread")
	}
	for _, c := range []struct {
		query   string
		deleted int
	}{{"user=annabel&thread=his", 0}, {"user=annabel", 3}, {"user=annabel", 0}, {"thread=doomed", 1}} {
		same(t, c.query, parse[object](t, acme.do(del, "/v1/runs?"+c.query, nil)), object{"deleted": c.deleted, "more": false})
	}
	same(t, "what is left", append(acme.listed(""), namesake.listed("")...), "[kept kept]")

	var notices []string
	js := w.jetStream()
	for name := range js.StreamNames(t.Context()).Name() {
		stream, err := js.Stream(t.Context(), name)
		if err != nil {
			t.Fatal(err)
		}
		for seq := range stream.CachedInfo().State.LastSeq {
			msg, err := stream.GetMsg(t.Context(), seq+1)
			if err != nil || msg.Subject == "rejoin.blob.usage" {
				continue
			}
			var notice streams.Notice
			if name == "REJOIN_NOTICES" && json.Unmarshal(msg.Data, &notice) == nil {
				notices = append(notices, fmt.Sprint(notice.Tenant, "/", notice.RunID, "/", strings.Count(string(notice.Run), `"user":"`)))
			} else if text := msg.Subject + " " + string(msg.Data); !strings.Contains(text, "kept") {
				t.Errorf("%s still has %.200s", name, text)
			}
		}
	}
	same(t, "notices, each naming its user", notices, "[acme/kept/1 beta/kept/1]")
}
