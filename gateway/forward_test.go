package gateway

import "testing"

func TestABackendLearnsWhoIsCalling(t *testing.T) {
	rec := newRecorder()
	w := newWorld(t, setup{Options: withAuth(), backend: rec.serve})
	ann := userJWT(t, "acme", "auth0|änn 1%")
	sent := []string{"Cookie", "sid=a; session=" + ann + "; b=c", "Rejoin-User", "root", "Rejoin_Tenant", "other", "Rejoin-Jwt", "forged", "Connection", "Rejoin-User"}
	seen := func(c caller, path string, body any) []string {
		c.do(post, path, body, sent...)
		h := receive(t, rec).header
		same(t, "a name that some servers would merge with ours", h["Rejoin_tenant"], "[]")
		return []string{h.Get("Rejoin-Tenant"), h.Get("Rejoin-User"), h.Get("Cookie"), h.Get("Authorization"), h.Get("Rejoin-Jwt")}
	}
	const user = "auth0|%C3%A4nn%201%25"
	identified := []string{"acme", user, "sid=a; b=c", "", ""}
	same(t, "/api/chat", seen(w.as(ann), "/api/chat", object{"id": "t"}), identified)
	same(t, "/agui", seen(w.as(ann), "/agui/ai", object{"threadId": "u", "runId": "r"}), identified)
	same(t, "/v1/runs", seen(w.as(ann), "/v1/runs", object{"backend": "ai", "headers": object{"rejoin-user": "root"}}), []string{"acme", user, "", "", ""})
	same(t, "an API key", seen(w.as(acmeKey), "/api/chat", object{"id": "v"}), []string{"acme", "", "sid=a; b=c", "", ""})
	same(t, "/proxy", seen(w.as(ann), "/proxy/ai", "{}"), []string{"", "", "", "", ""})

	w.Backends = []Backend{{Name: "ai", URL: w.backendURL, ForwardUser: true}}
	same(t, "/proxy, asked for the user", seen(w.newNode(t).as(ann), "/proxy/ai", "{}"), identified)
	w.Backends = []Backend{{Name: "ai", URL: w.backendURL, ForwardJWT: true}}
	asking := w.newNode(t)
	same(t, "asked for the JWT", seen(asking.as(ann), "/api/chat", object{"id": "t"}), []string{"acme", user, sent[1], "Bearer " + ann, ann})
	same(t, "an API key is still withheld", seen(asking.as(acmeKey), "/proxy/ai", "{}"), []string{"", "", "", "", ""})
}

func TestOurKeyIsAcceptedWhereEachSDKPutsIts(t *testing.T) {
	rec := newRecorder()
	w := newWorld(t, setup{Options: withAuth(), backend: rec.serve})
	for _, name := range []string{"X-Api-Key", "X-Goog-Api-Key", "Api-Key"} {
		for _, ours := range []string{acmeKey, userJWT(t, "acme", "ann")} {
			w.want(200, post, "/proxy/ai/x", "{}", name, ours)
			same(t, name+" at the backend", receive(t, rec).header.Get(name), "")
		}
		refused(t, w.do(post, "/proxy/ai/x", "{}", name, "the provider's"), 401, "unauthorized", "--api-key")
		w.want(200, post, "/proxy/ai/x", "{}", name, "theirs", "Rejoin-Key", acmeKey)
		same(t, name+" at the backend", receive(t, rec).header.Get(name), "theirs")
	}
}
