// Package gateway serves runs over HTTP.
//
// A gateway holds no state and no backend connection: any of them serves any
// run, and losing one costs its readers only a reconnect. Every route is a thin
// view over package streams. A stream that closes before its run has ended
// never looks finished.
package gateway

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gin-gonic/gin"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/rejoin-stream/rejoin/internal/auth"
	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams"
)

// Options configure a [Gateway]. A zero limit or duration takes the default of
// the flag with the same name.
type Options struct {
	Backends []Backend
	Auth     auth.Options
	// CORSOrigins may call from a browser; "*" is any.
	CORSOrigins []string
	// With no authentication, a request's Host must be loopback or among
	// AllowedHosts. Insecure lifts that, unless AllowedHosts is set.
	AllowedHosts []string
	Insecure     bool

	Heartbeat, WriteTimeout, ReadTimeout time.Duration
	DrainDelay, DrainSpread              time.Duration
	MaxBodySize                          int64
	MaxJSONDepth, MaxReaders             int
	// MaxLiveRuns and StartRate, in runs a second, hold for each tenant.
	MaxLiveRuns int
	StartRate   float64
	// TenantMaxStore caps a tenant's bytes, and TenantBackends lists the only backends that it may call. The tenant "*" is all that are not named.
	TenantMaxStore map[string]int64
	TenantBackends map[string][]string

	// Version and Demo are shown by /v1/info.
	Version string
	Demo    bool
	Logger  *slog.Logger
	Metrics *prometheus.Registry
	// ServeMetrics puts Metrics at /metrics.
	ServeMetrics bool
}

// Gateway is an [http.Handler].
type Gateway struct {
	store    *streams.Store
	opts     Options
	log      *slog.Logger
	auth     *auth.Authenticator
	engine   *gin.Engine
	metrics  metrics
	starts   *lru.Cache[string, *rate.Limiter]
	buffers  *sync.Pool
	streams  *fair.Pool // readers and uploads
	unready  atomic.Bool
	closing  context.Context // ends when a drain begins to close sockets
	closeAll context.CancelFunc
}

// New returns a gateway. Until ctx ends, it also ends the runs that nobody else will.
func New(ctx context.Context, store *streams.Store, opts Options) (*Gateway, error) {
	opts.Heartbeat = cmp.Or(opts.Heartbeat, 15*time.Second)
	opts.WriteTimeout = cmp.Or(opts.WriteTimeout, 30*time.Second)
	opts.ReadTimeout = cmp.Or(opts.ReadTimeout, 30*time.Second)
	opts.MaxBodySize = cmp.Or(opts.MaxBodySize, 50<<20)
	opts.MaxJSONDepth = cmp.Or(opts.MaxJSONDepth, 128)
	opts.MaxReaders = cmp.Or(opts.MaxReaders, 50000)
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	opts.Auth.Logger = cmp.Or(opts.Auth.Logger, opts.Logger)
	if opts.Metrics == nil {
		opts.Metrics = prometheus.NewRegistry()
	}
	shortest, err := checkBackends(opts.Backends)
	if err != nil {
		return nil, err
	}
	g := &Gateway{store: store, opts: opts, log: opts.Logger, metrics: newMetrics(opts.Metrics), buffers: newBufferPool()}
	g.streams = fair.NewPool("this gateway's room for open streams (--max-readers)", opts.MaxReaders)
	fair.Report(opts.Metrics, "rejoin_tenant_streams", "Readers and uploads of the heaviest tenants on this gateway.", g.streams.Heaviest)
	if g.auth, err = auth.New(ctx, opts.Auth); err != nil {
		return nil, err
	}
	if g.starts, err = lru.New[string, *rate.Limiter](maxRatedTenants); err != nil {
		return nil, err
	}
	g.closing, g.closeAll = context.WithCancel(context.Background())
	g.share()
	g.route()
	go store.Sweep(ctx, shortest)
	return g, nil
}

// Reload replaces the keys and the rules for JWTs, or changes nothing. Open streams stay open.
func (g *Gateway) Reload(opts auth.Options) error {
	opts.Logger = g.opts.Auth.Logger
	defer g.share()
	return g.auth.Reload(opts)
}

// share keeps room for others before the first of them has come.
func (g *Gateway) share() {
	if g.auth.Shared() {
		g.streams.Share()
		g.store.Memory().Share()
	}
}

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 {
		// Also for bodies that no handler reads: net/http waits for those too.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(g.opts.ReadTimeout))
	}
	if g.screen(w, r) {
		g.engine.ServeHTTP(w, r)
	}
}
