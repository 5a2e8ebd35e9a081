package gateway

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/rejoin-stream/rejoin/internal/auth"
	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/producer"
)

const (
	acmeKey, betaKey = "key-of-acme-7f3a", "key-of-beta-91c2"
	jwtSecret        = "a shared secret of at least 32 bytes"
)

func withAuth() Options {
	return Options{Auth: auth.Options{Keys: []string{"acme:" + acmeKey, "beta:" + betaKey}, JWTSecret: jwtSecret}}
}

func signJWT(t *testing.T, method jwt.SigningMethod, key any, tenant, user string, life time.Duration) string {
	t.Helper()
	token, err := jwt.NewWithClaims(method, jwt.MapClaims{"tenant": tenant, "sub": user, "exp": time.Now().Add(life).Unix()}).SignedString(key)
	if err != nil {
		t.Fatal(err)
	}
	return token
}

func userJWT(t *testing.T, tenant, user string) string {
	t.Helper()
	return signJWT(t, jwt.SigningMethodHS256, []byte(jwtSecret), tenant, user, time.Hour)
}

// standing is how a credential relates to a run of acme's user ann.
type standing int

const (
	invalid standing = iota
	tenantKey
	owner
	colleague     // another user of the tenant
	foreignKey    // another tenant's key
	foreignUser   // a user with the owner's name in another tenant
	runToken      // the run's read token
	otherRunToken // the read token of another run of the owner
	foreignToken  // the read token of another tenant's run with the same id
	standings
)

// accessRow is what one route answers to each standing, given a run that ann owns.
type accessRow struct {
	want [standings]int
	// body may hold {id} and {thread}, as the route's path does.
	body string
	// run is what the run is started with. By default it is pushed and live.
	run object
	// blind is a text that a 2xx must hold for those who may not see the run, and only for them.
	blind string
}

func accessTable() map[string]accessRow {
	type statuses = [standings]int
	var (
		//                  bad  key  owner peer fkey fuser token other ftoken
		public   = statuses{200, 200, 200, 200, 200, 200, 200, 200, 200}
		operator = statuses{401, 200, 403, 403, 200, 403, 403, 403, 403}
		anyUser  = statuses{401, 200, 200, 200, 200, 200, 403, 403, 403}
		read     = statuses{401, 200, 200, 404, 404, 404, 200, 404, 404}
		own      = statuses{401, 200, 200, 404, 404, 404, 403, 403, 403}
		// The same thread id in another tenant is another thread.
		ownThread = statuses{401, 200, 200, 404, 200, 200, 403, 403, 403}
	)
	const thread, agui = `{"threadId":"{thread}"}`, `{"threadId":"{thread}","runId":"after {id}"}`
	return map[string]accessRow{
		"POST /v1/runs":                   {want: statuses{401, 201, 201, 404, 201, 201, 403, 403, 403}, body: `{"thread":"{thread}","on_conflict":"replace"}`},
		"GET /v1/runs":                    {want: anyUser},
		"DELETE /v1/runs":                 {want: statuses{401, 400, 403, 403, 400, 403, 403, 403, 403}},
		"GET /v1/runs/{id}":               {want: read},
		"DELETE /v1/runs/{id}":            {want: statuses{401, 204, 204, 404, 404, 404, 403, 403, 403}},
		"GET /v1/runs/{id}/events":        {want: read},
		"GET /v1/runs/{id}/stream":        {want: read},
		"GET /v1/runs/{id}/message":       {want: read},
		"GET /v1/runs/{id}/timeline":      {want: read},
		"POST /v1/runs/{id}/events":       {want: own, body: "1"},
		"POST /v1/runs/{id}/end":          {want: own},
		"POST /v1/runs/{id}/cancel":       {want: statuses{401, 200, 200, 404, 202, 202, 403, 403, 403}},
		"POST /v1/runs/{id}/retry":        {want: statuses{401, 201, 201, 404, 404, 404, 403, 403, 403}, run: object{"task": "fail"}},
		"POST /v1/runs/{id}/token":        {want: own},
		"GET /v1/threads/{thread}/run":    {want: own},
		"GET /v1/threads/{thread}/events": {want: ownThread},

		"POST /api/chat":                {want: ownThread, body: thread},
		"POST /api/resume":              {want: anyUser, body: thread, blind: "not_found"},
		"POST /api/initial-state":       {want: statuses{401, 200, 200, 204, 204, 204, 403, 403, 403}, body: thread},
		"POST /api/cancel":              {want: anyUser, body: thread, blind: `"found":false`},
		"POST /api/status":              {want: anyUser, body: thread, blind: "not_found"},
		"GET /api/health":               {want: operator},
		"GET /api/chat/{thread}/stream": {want: statuses{401, 200, 200, 204, 204, 204, 403, 403, 403}},
		"POST /api/chat/{thread}/stop":  {want: anyUser, blind: `"found":false`},
		"POST /proxy/{backend}":         {want: anyUser, body: "{}"},
		"POST /proxy/{backend}/{path}":  {want: anyUser, body: "{}"},
		"POST /agui/{backend}":          {want: ownThread, body: agui},
		"POST /agui/{backend}/{path}":   {want: ownThread, body: agui},
		"GET /agui/{backend}":           {want: anyUser},
		"GET /agui/{backend}/{path}":    {want: anyUser},
		"POST /api/stop":                {want: statuses{401, 200, 200, 404, 202, 202, 403, 403, 403}, body: `{"runId":"{id}"}`},

		"GET /v1/health":      {want: operator},
		"GET /metrics":        {want: operator},
		"GET /healthz":        {want: public},
		"GET /readyz":         {want: public},
		"HEAD /healthz":       {want: public},
		"HEAD /readyz":        {want: public},
		"GET /v1/info":        {want: public},
		"GET /openapi.yaml":   {want: public},
		"GET /":               {want: public},
		"GET /console/{file}": {want: public},
	}
}

type credential struct {
	name     string
	standing standing
	place    string // a header, or "" for ?token=
	value    string
}

func TestEveryRouteAgainstEveryCredential(t *testing.T) {
	public, private, _ := ed25519.GenerateKey(nil)
	provider := serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, `{"keys":[{"kty":"OKP","crv":"Ed25519","kid":"1","x":%q}]}`, base64.RawURLEncoding.EncodeToString(public))
	}))
	opts := withAuth()
	opts.Auth.JWKSURL = provider.URL
	w := newWorld(t, setup{Options: opts, backend: newRecorder().serve, tasks: map[string]producer.Task{
		"fail": func(context.Context, *producer.Run) error { return errors.New("no") },
	}})
	table := accessTable()
	sameSet(t, "the access table", slices.Collect(maps.Keys(table)), routeNames(w.gateway))

	otherSecret, err := auth.New(t.Context(), auth.Options{Secrets: []string{"another secret"}})
	if err != nil {
		t.Fatal(err)
	}
	const bearer = "Authorization"
	// Those who may change the run come last.
	credentials := func(id string) []credential {
		token := func(from *auth.Authenticator, tenant, run string) string {
			text, _ := from.ReadToken(tenant, "ann", run, "")
			return text
		}
		return []credential{
			{"nothing", invalid, "", ""},
			{"unknown key", invalid, bearer, "key-of-nobody"},
			{"key in the query", invalid, "", acmeKey},
			{"JWT in the query", invalid, "", userJWT(t, "acme", "ann")},
			{"expired JWT", invalid, bearer, signJWT(t, jwt.SigningMethodHS256, []byte(jwtSecret), "acme", "ann", -time.Hour)},
			{"JWT of another secret", invalid, bearer, signJWT(t, jwt.SigningMethodHS256, []byte("another"), "acme", "ann", time.Hour)},
			{"JWT with no subject", invalid, bearer, userJWT(t, "acme", "")},
			{"token of another secret", invalid, "", token(otherSecret, "acme", id)},
			{"colleague", colleague, bearer, userJWT(t, "acme", "bob")},
			{"foreign key", foreignKey, bearer, betaKey},
			{"foreign user", foreignUser, bearer, userJWT(t, "gamma", "ann")},
			{"token", runToken, "", token(w.gateway.auth, "acme", id)},
			{"token as bearer", runToken, bearer, token(w.gateway.auth, "acme", id)},
			{"token of another run", otherRunToken, "", token(w.gateway.auth, "acme", "other")},
			{"foreign token", foreignToken, "", token(w.gateway.auth, "beta", id)},
			{"key", tenantKey, bearer, acmeKey},
			{"key as Rejoin-Key", tenantKey, "Rejoin-Key", acmeKey},
			{"owner", owner, bearer, userJWT(t, "acme", "ann")},
			{"owner by key set", owner, "Rejoin-Key", signJWT(t, jwt.SigningMethodEdDSA, private, "acme", "ann", time.Hour)},
		}
	}

	for route, row := range table {
		t.Run(route, func(t *testing.T) {
			ann := w.in(t).as(userJWT(t, "acme", "ann"))
			run := row.start(ann)
			before := ann.run(run.ID)
			for _, cred := range credentials(run.ID) { // only the last ones, which name no run, start another
				entitled := cred.standing == tenantKey || cred.standing == owner
				reply := w.in(t).try(route, row.body, run, cred)
				if reply.Status != row.want[cred.standing] {
					t.Errorf("%s: want %d, got %v", cred.name, row.want[cred.standing], reply)
				}
				if reply.Status == 401 && reply.Header.Get("WWW-Authenticate") == "" {
					t.Errorf("%s: a 401 with no challenge", cred.name)
				}
				text := fmt.Sprint(reply.Header) + string(reply.Body)
				if row.blind != "" && reply.Status == 200 && strings.Contains(text, row.blind) == entitled {
					t.Errorf("%s: %q in the wrong reply: %s", cred.name, row.blind, text)
				}
				if !entitled && cred.standing != runToken && strings.Contains(text, "ann's own") {
					t.Errorf("%s was shown the run: %s", cred.name, text)
				}
				if entitled {
					run = row.start(ann)
				} else {
					same(t, "the run after "+cred.name, ann.run(run.ID), before)
				}
			}
		})
	}

	for _, op := range operations() {
		want, security := table[op.method+" "+op.path].want, document().Security
		if op.Security != nil {
			security = *op.Security
		}
		same(t, op.path+" is open in openapi.yaml", len(security) == 0, want[invalid] != 401)
		same(t, op.path+" takes a read token in openapi.yaml", strings.Contains(fmt.Sprint(security), "readToken"), want[invalid] == 401 && want[runToken] == 200)
	}
}

func (row accessRow) start(ann caller) started {
	body := object{"thread": fmt.Sprint("t", time.Now().UnixNano()), "metadata": "ann's own"}
	maps.Copy(body, row.run)
	run := ann.start(body)
	if row.run != nil {
		ann.outcome(run)
	}
	return run
}

// try calls a route, and leaves the body of a stream unread.
func (c caller) try(route, body string, run started, cred credential) *rig.Reply {
	fill := strings.NewReplacer("{id}", run.ID, "{thread}", run.Thread, "{backend}", "ai", "{path}", "chat", "{file}", "icon.svg")
	method, path, _ := strings.Cut(fill.Replace(route), " ")
	var headers []string
	if cred.place != "" {
		headers = []string{cred.place, "Bearer " + cred.value}
	} else if cred.value != "" {
		path += "?token=" + cred.value
	}
	return c.peek(method, path, fill.Replace(body), headers...)
}

func TestUsersListOnlyTheirOwnRuns(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth()})
	ann, bob, acme, beta := w.as(userJWT(t, "acme", "ann")), w.as(userJWT(t, "acme", "bob")), w.as(acmeKey), w.as(betaKey)
	ann.start(object{"id": "a", "thread": "t"})
	bob.start(object{"id": "b"})
	acme.start(object{"id": "k"})
	beta.start(object{"id": "a", "thread": "t"})
	for _, query := range []string{"", "status=running"} {
		same(t, "ann", ann.listed(query), "[a]")
		same(t, "bob", bob.listed(query), "[b]")
		same(t, "acme", acme.listed(query), "[k b a]")
		same(t, "beta", beta.listed(query), "[a]")
	}
	same(t, "bob in ann's thread", bob.listed("thread=t"), "[]")
	for _, name := range []string{"*", ">", "%", "ann.", "Ann"} {
		same(t, "user "+name, w.as(userJWT(t, "acme", name)).listed(""), "[]")
		same(t, "tenant "+name, w.as(userJWT(t, name, "ann")).listed(""), "[]")
	}
}

func TestThreadBelongsToWhoeverBeganIt(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth()})
	ann, bob, acme := w.as(userJWT(t, "acme", "ann")), w.as(userJWT(t, "acme", "bob")), w.as(acmeKey)
	lurker := bob.open("/v1/threads/t/events") // opened while the thread is nobody's
	ann.end(ann.start(object{"id": "a", "thread": "t"}))
	byKey := acme.start(object{"thread": "t"})
	same(t, "a key's run in ann's thread is hers", ann.run(byKey.ID).Status, "running")
	refused(t, bob.do(post, "/v1/runs", object{"id": "a", "thread": "t"}), 404, "not_found", "")

	acme.end(acme.start(object{"thread": "server's"}))
	refused(t, ann.do(post, "/v1/runs", object{"thread": "server's"}), 404, "not_found", "thread")

	w.gateway.Drain(t.Context())
	lurker.finish()
}

func TestEarlyCancelTouchesOnlyItsSendersRuns(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth()})
	ann, bob := w.as(userJWT(t, "acme", "ann")), w.as(userJWT(t, "acme", "bob"))
	for i, c := range []struct {
		sender caller
		want   string
	}{{bob, "running"}, {w.as(betaKey), "running"}, {ann, "cancelled"}, {w.as(acmeKey), "cancelled"}} {
		id := fmt.Sprint("r", i)
		c.sender.want(202, post, "/v1/runs/"+id+"/cancel", nil)
		same(t, id, ann.start(object{"id": id}).Status, c.want)
	}
}

func TestAnEarlyCancelHoldsWhoeverElseCancelsTheID(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth()})
	ann, bob := w.as(userJWT(t, "acme", "ann")), w.as(userJWT(t, "acme", "bob"))
	for id, first := range map[string]caller{"hers": ann, "the key's": w.as(acmeKey)} {
		first.want(202, post, rig.RunPath(id)+"/cancel", nil)
		for range 70 {
			bob.want(202, post, rig.RunPath(id)+"/cancel", nil)
		}
		same(t, id, ann.start(object{"id": id}).Status, "cancelled")
	}
}

func TestAReadTokenOpensNoLaterRunWithItsID(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth()})
	acme, ann := w.as(acmeKey), w.as(userJWT(t, "acme", "ann"))
	for _, pair := range [][2]caller{{acme, ann}, {acme, acme}, {ann, ann}} {
		old := pair[0].start(object{"id": "r"})
		renewed := parse[started](t, acme.want(200, post, "/v1/runs/r/token", nil)).ReadToken
		acme.want(204, del, old.path(), nil)
		later := pair[1].start(object{"id": "r"})
		acme.end(later)
		for _, view := range []string{"", "/events", "/stream", "/message", "/timeline"} {
			refused(t, w.do(get, "/v1/runs/r"+view+"?token="+old.ReadToken, nil), 404, "not_found", "")
			refused(t, w.do(get, "/v1/runs/r"+view+"?token="+renewed, nil), 404, "not_found", "")
			w.want(200, get, "/v1/runs/r"+view+"?token="+later.ReadToken, nil)
		}
		acme.want(204, del, later.path(), nil)
	}
}

func TestReadTokenExpiresAndCanBeRenewed(t *testing.T) {
	opts := withAuth()
	opts.Auth.TokenTTL = 2 * time.Second
	w := newWorld(t, setup{Options: opts})
	acme := w.as(acmeKey)
	run := acme.start(nil)
	reader := w.open(run.EventsURL + "?token=" + run.ReadToken)
	eventually(t, "the token expires", func() bool { return w.as(run.ReadToken).do(get, run.path(), nil).Status != 200 })
	refused(t, w.do(get, run.EventsURL+"?token="+run.ReadToken, nil), 401, "unauthorized", "expired")
	w.as(parse[started](t, acme.want(200, post, run.path()+"/token", nil)).ReadToken).run(run.ID)

	acme.end(run)
	reader.finish(completed) // a stream is checked when it opens
}

func TestUsersPushDoesNotReachALaterRunWithTheSameID(t *testing.T) {
	w := newWorld(t, setup{Options: withAuth()})
	other := w.newNode(t)
	ann, bob := w.as(userJWT(t, "acme", "ann")), other.as(userJWT(t, "acme", "bob"))
	old := ann.start(object{"id": "r"})
	ann.push(old, "1") // this gateway now remembers the run as ann's
	other.as(ann.Key).want(204, del, old.path(), nil)
	bob.start(object{"id": "r"})
	refused(t, ann.do(post, old.EventsURL, "2"), 404, "not_found", "")
	refused(t, w.as(old.ReadToken).do(get, old.path(), nil), 404, "not_found", "")
	same(t, "bob's events", bob.run("r").Events, 0)
}
