// Package config reads the settings of the rejoin command. One table drives
// flags, REJOIN_* environment variables and the YAML file: a flag beats the
// environment, which beats the file. Every error names the setting and where
// it came from, and none repeats a secret.
package config

import (
	"log/slog"
	"slices"
	"time"
)

// Command is a kind of command. Each reads only the settings that concern it.
type Command uint8

// The kinds of command.
const (
	Serve Command = 1 << iota
	Gateway
	Producer
	Client // talks to a gateway over HTTP
	Admin  // talks to NATS
)

const (
	gateways  = Serve | Gateway
	producers = Serve | Producer
	servers   = Serve | Gateway | Producer
)

// Config holds checked settings. docs/settings.md describes each.
type Config struct {
	HTTP     HTTP
	NATS     NATS
	Store    Store
	Auth     Auth
	Limits   Limits
	Backends []Backend
	Demo     bool
	// TenantMaxStore and TenantBackends are by tenant, with "*" for all that are not named.
	TenantMaxStore map[string]int64
	TenantBackends map[string][]string

	MaxRuns, MaxAttempts int
	Lease, DrainTimeout  time.Duration

	Webhook, WebhookSecret string

	MetricsListen string
	Pprof         bool
	LogLevel      slog.Level
	LogFormat     string

	// URL is the gateway that a Client command talks to.
	URL string
	// Tenant is whom it acts for with an operator key.
	Tenant string

	unset []string
}

// Unset reports whether a setting has its default because nobody gave it.
func (c *Config) Unset(name string) bool { return slices.Contains(c.unset, name) }

// HTTP is how clients are served.
type HTTP struct {
	Listen, TLSCert, TLSKey               string
	CORSOrigins, AllowedHosts             []string
	Heartbeat, ReadTimeout, WriteTimeout  time.Duration
	DrainDelay, DrainSpread               time.Duration
	MaxBodySize                           int64
	MaxJSONDepth, MaxReaders, MaxLiveRuns int
	StartRate                             float64
}

// NATS is the server to connect to, or the one to embed.
type NATS struct {
	URLs                   []string
	Context, Domain, Creds string
	TLSCA, TLSCert, TLSKey string

	Listen, DataDir string
	Sync            time.Duration // zero flushes on every write
}

// Embedded reports whether no outside server is named.
func (n NATS) Embedded() bool { return len(n.URLs) == 0 && n.Context == "" }

// Store is how runs are kept.
type Store struct {
	Replicas, Shards int // zero adopts what is stored
	Retention        time.Duration
	CompactAfter     time.Duration
	MaxSize          int64
	MaxBatchEvents   int
}

// Auth is who may call, and the secrets that sign and seal.
type Auth struct {
	Secret           string
	OldSecrets, Keys []string
	OperatorKeys     []string
	JWKSURL          string
	JWTSecret        string
	Issuer, Audience string
	TenantClaim      string
	RequireTenant    bool
	TokenTTL         time.Duration
	Insecure         bool
}

// Limits bound one run. In a Backend, zero means the general setting.
type Limits struct {
	MaxRunTime, IdleTimeout  time.Duration
	MaxEventSize, MaxRunSize int64
}

// Backend is a URL prefix that producers may call.
type Backend struct {
	Name, URL                     string
	Headers                       map[string]string
	Dialect, Recovery             string
	Limits                        Limits
	Methods, Forward              []string
	RecoveryTimeout, CancelUnread time.Duration
}
