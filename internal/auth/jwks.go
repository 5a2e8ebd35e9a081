package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"github.com/MicahParks/keyfunc/v3"
	"golang.org/x/time/rate"
)

const (
	maxKeySet       = 1 << 20
	keySetTimeout   = 5 * time.Second
	keySetRefresh   = 10 * time.Minute
	unknownKeyPause = 10 * time.Second // between the fetches that unknown key ids may cause
)

// fetchKeySet fails if the first fetch does. Later failures keep the last good set.
func fetchKeySet(ctx context.Context, address string, log *slog.Logger) (keyfunc.Keyfunc, error) {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" {
		return nil, errors.New("--jwks-url must be an http or https URL")
	}
	log = cmp.Or(log, slog.Default())
	keys, err := keyfunc.NewDefaultOverrideCtx(ctx, []string{address}, keyfunc.Override{
		Client:                    &http.Client{Transport: keySetTransport{}},
		HTTPTimeout:               keySetTimeout,
		NoErrorReturnFirstHTTPReq: new(false),
		RateLimitWaitMax:          keySetTimeout,
		RefreshInterval:           keySetRefresh,
		RefreshUnknownKID:         rate.NewLimiter(rate.Every(unknownKeyPause), 1),
		RefreshErrorHandlerFunc: func(string) func(context.Context, error) {
			return func(ctx context.Context, err error) {
				log.WarnContext(ctx, "cannot refresh the JWT key set; keeping the last one", "host", u.Host, "error", rootCause(err))
			}
		},
	})
	if err != nil {
		return nil, fmt.Errorf("--jwks-url: cannot read a key set from %s: %w", u.Host, rootCause(err))
	}
	if set, err := keys.VerificationKeySet(ctx); err != nil || len(set.Keys) == 0 {
		return nil, fmt.Errorf("--jwks-url: the document at %s has no keys: use the provider's jwks_uri, not its discovery document", u.Host)
	}
	return keys, nil
}

// rootCause drops the wrappers, which quote the URL and any password in it.
func rootCause(err error) error {
	next := errors.Unwrap(err)
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		next = joined.Unwrap()[0]
	}
	if next == nil {
		return err
	}
	return rootCause(next)
}

// keySetTransport bounds the reply and keeps no connection between rare fetches.
type keySetTransport struct{}

func (keySetTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Close = true
	resp, err := http.DefaultTransport.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode >= http.StatusBadRequest {
		_ = resp.Body.Close()
		return nil, fmt.Errorf("status %d", resp.StatusCode)
	}
	resp.Body = http.MaxBytesReader(nil, resp.Body, maxKeySet)
	return resp, nil
}
