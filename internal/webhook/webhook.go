// Package webhook tells an application that a run has ended.
//
// Each end is posted at least once, signed in the Standard Webhooks form, and
// again with back-off until the receiver answers 2xx or the store drops the
// notice. What is still owed lives in JetStream, so any process can send it.
package webhook

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/rejoin-stream/rejoin/streams"
)

const (
	timeout    = 15 * time.Second // inside the 20 s that Store.Notices allows
	firstPause = time.Second
	maxPause   = 10 * time.Minute
	maxReply   = 64 << 10 // of a reply's headers, and again of its body
)

// Options says where to post and how to sign.
type Options struct {
	URL     string
	Secret  string // whsec_ and then base64
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Sender posts the ends of runs. Several may share a store: each end goes to one of them.
type Sender struct {
	store             *streams.Store
	url               string
	key               []byte
	client            *http.Client
	log               *slog.Logger
	delivered, failed prometheus.Counter
}

// New checks the options and subscribes, so that every run ending from now on
// is reported even if Run starts later.
func New(ctx context.Context, store *streams.Store, opts Options) (*Sender, error) {
	if u, err := url.Parse(opts.URL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("--webhook must be an http or https URL")
	}
	key, err := parseSecret(opts.Secret)
	if err != nil {
		return nil, err
	}
	if err := store.SubscribeNotices(ctx); err != nil {
		return nil, fmt.Errorf("subscribing the webhook to ended runs: %w", err)
	}
	deliveries := promauto.With(opts.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "rejoin_webhook_deliveries_total",
		Help: "Webhook posts by result: delivered, or failed and due again.",
	}, []string{"result"})
	return &Sender{
		store: store,
		url:   opts.URL,
		key:   key,
		client: &http.Client{
			Transport: &http.Transport{
				Proxy:                  http.ProxyFromEnvironment,
				ForceAttemptHTTP2:      true,
				MaxIdleConnsPerHost:    32,
				IdleConnTimeout:        time.Minute,
				MaxResponseHeaderBytes: maxReply,
			},
			Timeout: timeout,
			// A redirect would carry run data to a URL that the operator never named.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		log:       cmp.Or(opts.Logger, slog.Default()),
		delivered: deliveries.WithLabelValues("delivered"),
		failed:    deliveries.WithLabelValues("failed"),
	}, nil
}

// Run posts until ctx ends.
func (s *Sender) Run(ctx context.Context) error {
	defer s.client.CloseIdleConnections()
	return s.store.Notices(ctx, s.deliver)
}

func (s *Sender) deliver(ctx context.Context, notice streams.Notice) (retryAfter time.Duration) {
	asked, err := s.post(ctx, notice)
	switch {
	case err == nil:
		s.delivered.Inc()
		return 0
	case ctx.Err() != nil: // our own shutdown, which says nothing about the receiver
		return firstPause
	}
	retryAfter = pause(notice.Delivery, asked)
	s.failed.Inc()
	s.log.Warn("webhook failed", "tenant", notice.Tenant, "run", notice.RunID, "delivery", notice.Delivery, "retry_in", retryAfter, "error", err)
	return retryAfter
}

// post returns the receiver's Retry-After along with any failure.
func (s *Sender) post(ctx context.Context, notice streams.Notice) (asked time.Duration, err error) {
	body, err := s.payload(ctx, notice)
	if err != nil {
		return 0, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.url, bytes.NewReader(body))
	if err != nil {
		return 0, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "rejoin")
	sign(req.Header, s.key, notice.ID, body)
	resp, err := s.client.Do(req)
	if err != nil {
		return 0, cmp.Or(errors.Unwrap(err), err) // the wrapper quotes the URL, which may hold a secret
	}
	defer func() { _ = resp.Body.Close() }()
	_, _ = io.CopyN(io.Discard, resp.Body, maxReply) // lets the connection be used again
	if resp.StatusCode/100 == 2 {
		return 0, nil
	}
	return parseRetryAfter(resp.Header.Get("Retry-After")), fmt.Errorf("the receiver answered %d, not 2xx", resp.StatusCode)
}

func parseRetryAfter(value string) time.Duration {
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at, err := http.ParseTime(value); err == nil {
		return time.Until(at)
	}
	return 0
}

// pause doubles with each delivery. Jitter spreads the backlog that a receiver meets on its return.
func pause(delivery int, asked time.Duration) time.Duration {
	d := min(firstPause<<min(max(delivery-1, 0), 20), maxPause)
	return min(max(d-rand.N(d/4), asked), maxPause)
}
