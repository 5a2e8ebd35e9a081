package producer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// The values of [Backend.Recovery].
const (
	recoverCheckpoint  = "checkpoint"
	recoverLastEventID = "last-event-id"
	recoverRestart     = "restart"
)

// checkpointField carries the last checkpoint in a repeated request's body.
const checkpointField = "rejoinCheckpoint"

// Backend is an HTTP service whose responses become runs.
type Backend struct {
	Name string
	// URL is the only prefix that its runs may call. Redirects are not followed.
	URL string
	// Headers are set on every request, over the caller's.
	Headers map[string]string
	// Methods are the HTTP methods that it may be sent. With none, that is any, but only POST if it
	// has Headers or a user in its URL: those are the operator's credentials, which can do more than answer.
	Methods []string
	// Dialect names the response format. Empty means that it is detected.
	Dialect string
	// Recovery is what happens when the run's producer dies, or the backend's reply breaks off:
	//
	//	checkpoint     the request is repeated only if the backend sent a checkpoint (the default)
	//	last-event-id  it is repeated with the backend's last event id
	//	restart        it is repeated from the last checkpoint, or else from nothing
	Recovery string
	// RecoveryTimeout is how long a repeated request is tried while the backend is away. The default is 2 minutes.
	RecoveryTimeout time.Duration
	// Limits lower those that a run was started with.
	Limits streams.Limits
}

// proxy is the task that calls one backend.
type proxy struct {
	Backend
	dialect   wire.Dialect
	holdsKey  bool
	store     *streams.Store
	transport *http.Transport
}

// Proxy registers the task that does a backend's runs. Call it before [Producer.Run].
func (p *Producer) Proxy(b Backend) error {
	b.Recovery, b.RecoveryTimeout = cmp.Or(b.Recovery, recoverCheckpoint), cmp.Or(b.RecoveryTimeout, 2*time.Minute)
	dialect, err := wire.ParseDialect(b.Dialect)
	if err == nil {
		_, err = wire.JoinURL(b.URL, "")
	}
	if b.Recovery != recoverCheckpoint && b.Recovery != recoverLastEventID && b.Recovery != recoverRestart {
		err = fmt.Errorf("recovery is %q; use checkpoint, last-event-id or restart", b.Recovery)
	}
	if b.RecoveryTimeout < 0 {
		err = errors.New("RecoveryTimeout must be positive")
	}
	if err != nil {
		return fmt.Errorf("backend %q: %w", b.Name, err)
	}
	base, _ := url.Parse(b.URL) // JoinURL has
	holdsKey := len(b.Headers) > 0 || base.User != nil
	if holdsKey && len(b.Methods) == 0 {
		b.Methods = []string{http.MethodPost}
	}
	x := &proxy{Backend: b, dialect: dialect, holdsKey: holdsKey, store: p.store, transport: &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            (&net.Dialer{Timeout: 10 * time.Second, KeepAlive: 15 * time.Second}).DialContext,
		TLSHandshakeTimeout:    10 * time.Second,
		ForceAttemptHTTP2:      true,
		DisableCompression:     true, // a backend that compresses tends to hold events back
		MaxResponseHeaderBytes: 64 << 10,
		MaxIdleConnsPerHost:    256,
		// Under the 5 s at which Node and uvicorn close one: a request that meets that close cannot be repeated.
		IdleConnTimeout: 4 * time.Second,
	}}
	return p.register(b.Name, "", &handler{
		task: x.do, limits: b.Limits, fault: streams.BackendError,
		salvage: x.salvage, continues: b.Recovery == recoverLastEventID, cleanup: x.transport.CloseIdleConnections,
	})
}

// call sends the run's request once, and copies the reply. rewind says that events since the checkpoint may be left.
func (x *proxy) call(ctx context.Context, run *Run, rewind bool) error {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	stored, err := wire.DecodeRequest(run.input)
	if err != nil {
		return err
	}
	var connected atomic.Bool
	if x.resumes(run.progress) {
		ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }})
	}
	req, sent, err := x.request(ctx, run, stored)
	if err != nil {
		return err
	}
	r := relay{proxy: x, run: run, hangUp: hangUp}
	err = outlastingOutages(ctx, func() (err error) {
		r.head, err = x.store.Head(ctx, run.writer.Run())
		return err
	})
	if err != nil {
		return err
	}
	if len(x.Methods) > 0 && !slices.Contains(x.Methods, req.Method) {
		r.reply = x.methodRefusal(req.Method)
		return r.refuse()
	}
	// RoundTrip, unlike a client, follows no redirect and puts no URL in its errors.
	began, repeat := time.Now(), r.head != nil || run.Attempt() > 1
	resp, err := x.transport.RoundTrip(req)
	if sent.release(); err != nil {
		end := fail(streams.BackendUnreachable, "backend %q did not answer: %v", x.Name, err)
		switch end.Refused = r.head == nil; {
		case repeat && (!connected.Load() || time.Since(began) < briefCall):
			return &interruption{failure{end}, backendAway}
		case connected.Load():
			return &interruption{failure{end}, backendLost}
		}
		return &failure{end}
	}
	defer func() { _ = resp.Body.Close() }()
	if repeat && (resp.StatusCode == http.StatusBadGateway || resp.StatusCode == http.StatusServiceUnavailable) {
		end := fail(streams.BackendUnreachable, "backend %q answered %d %s", x.Name, resp.StatusCode, http.StatusText(resp.StatusCode))
		end.Refused = r.head == nil
		return &interruption{failure{end}, backendAway}
	}
	// Only now, so that a run whose backend never returns keeps all that it has.
	if rewind && !refuses(resp.StatusCode) {
		if _, err := run.writer.Recover(); err != nil {
			return lost(err)
		}
	}
	run.input, run.checkpoint = nil, nil
	run.memory.Force(runCost)
	return r.copy(resp)
}

func (x *proxy) request(ctx context.Context, run *Run, stored wire.Request) (*http.Request, *requestBody, error) {
	target, err := wire.JoinURL(x.URL, stored.Path)
	if err != nil {
		return nil, nil, err
	}
	body := stored.Body
	if run.checkpoint != nil {
		if body, err = withCheckpoint(body, run.checkpoint); err != nil {
			return nil, nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, cmp.Or(stored.Method, http.MethodPost), target, http.NoBody)
	if err != nil {
		return nil, nil, errors.New("the request's path does not make a URL")
	}
	sent := attach(req, body)
	req.Header = wire.EndToEnd(stored.Header)
	if req.Header == nil {
		req.Header = http.Header{}
	}
	if user := req.URL.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	for name, value := range x.Headers {
		if req.Header.Set(name, value); strings.EqualFold(name, "Host") {
			req.Host = value
		}
	}
	if run.checkpoint != nil { // a caller can put the field in its own body, but not this
		req.Header.Set("Rejoin-Resumed", "true")
	}
	if len(stored.Body) == 0 && len(body) > 0 {
		req.Header.Set("Content-Type", "application/json")
	}
	req.Header.Set("Accept-Encoding", "identity")
	req.Header.Set("Rejoin-Run-Id", url.PathEscape(run.ID()))
	req.Header.Set("Rejoin-Attempt", strconv.Itoa(run.Attempt()))
	if x.Recovery == recoverLastEventID && run.progress.BackendID != "" {
		req.Header.Set("Last-Event-ID", run.progress.BackendID)
	}
	// net/http would send such a request again by itself if the connection broke.
	if req.Header.Get("Idempotency-Key") != "" || req.Header.Get("X-Idempotency-Key") != "" {
		req.GetBody = nil
	}
	return req, sent, nil
}

func withCheckpoint(body, checkpoint []byte) ([]byte, error) {
	if len(body) == 0 {
		body = []byte("{}")
	}
	return wire.SetField(body, checkpointField, checkpoint)
}
