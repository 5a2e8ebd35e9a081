package config

import "strings"

// Flag describes a setting to whoever parses the command line.
type Flag struct {
	Name, Group, Usage, Default string
	// Placeholder stands for the value in help. A switch has none.
	Placeholder string
	Repeatable  bool
	// Ignored marks another server role's flag: accepted, so that all roles can
	// share one argument list, but not worth showing.
	Ignored bool
}

// Flags lists what a command accepts.
func Flags(command Command) []Flag {
	var flags []Flag
	for _, s := range settings(new(Config)) {
		ignored := s.readBy&command == 0
		if ignored && (command&servers == 0 || s.readBy&servers == 0) {
			continue
		}
		flags = append(flags, Flag{
			Name: s.name, Group: s.group, Usage: s.usage, Default: s.preset,
			Placeholder: s.value.placeholder, Repeatable: s.value.list, Ignored: ignored,
		})
	}
	return flags
}

// setting is a row of the table.
type setting struct {
	name   string
	readBy Command
	value  value
	preset string // the default, as a user would write it
	usage  string
}

type groupedSetting struct {
	setting
	group string
}

func (s setting) variable() string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(s.name, "-", "_"))
}

// takesFile reports whether the setting may be read from a file that a variable names.
func (s setting) takesFile() bool { return s.value.secret && s.value.placeholder != "FILE" }

// settings is the table, with each row bound to its field of c.
func settings(c *Config) []groupedSetting {
	var all []groupedSetting
	for _, group := range []struct {
		name string
		rows []setting
	}{
		{"General", generalSettings(c)},
		{"HTTP", httpSettings(&c.HTTP)},
		{"NATS", natsSettings(&c.NATS)},
		{"Storage", storeSettings(&c.Store)},
		{"Auth", authSettings(&c.Auth)},
		{"Runs", append(limitSettings(&c.Limits), runSettings(c)...)},
		{"Monitoring", monitoringSettings(c)},
	} {
		for _, row := range group.rows {
			all = append(all, groupedSetting{row, group.name})
		}
	}
	return all
}

func generalSettings(c *Config) []setting {
	return []setting{
		{"config", servers | Client | Admin, text(new(string), "FILE"), "", "YAML file of settings"},
		{"backend", servers, backends(&c.Backends), "", "a URL prefix that rejoin may call"},
		{"demo", servers, toggle(&c.Demo), "", "add a backend named demo that streams made-up text"},
		{"url", Client, secret(checked(&c.URL, "URL", checkBaseURL)), "", "the gateway to talk to; by default the one that --listen describes"},
		{"tenant", Client, text(&c.Tenant, "TENANT"), "", "the tenant to act for, with --operator-key"},
		{"tenant-max-store", gateways, tenantSizes(&c.TenantMaxStore), "", "the most that a tenant may store; the tenant * is all that are not named"},
		{"tenant-backend", gateways, tenantBackends(&c.TenantBackends), "", "a backend that a tenant may call; one that has any may call no other"},
	}
}

func httpSettings(h *HTTP) []setting {
	return []setting{
		{"listen", servers | Client, checked(&h.Listen, "HOST:PORT", checkListen), "127.0.0.1:" + defaultPort, "address for HTTP/1.1 and HTTP/2"},
		{"tls-cert", servers | Client, path(&h.TLSCert), "", "PEM certificate chain; turns TLS on"},
		{"tls-key", servers, path(&h.TLSKey), "", "PEM key of --tls-cert"},
		{"cors-origin", gateways, list(&h.CORSOrigins, "ORIGIN", checkOrigin), "", "a web origin whose pages may call rejoin"},
		{"allow-host", gateways, list(&h.AllowedHosts, "HOST", checkHost), "", "a Host header to accept, besides loopback, when auth is off"},
		{"heartbeat", gateways, duration(&h.Heartbeat), "15s", "silence after which a stream gets a heartbeat"},
		{"read-timeout", servers, duration(&h.ReadTimeout), "30s", "time for a request's headers, and the longest pause in a body that is not an upload"},
		{"write-timeout", servers, duration(&h.WriteTimeout), "30s", "time for one write to a reader"},
		{"drain-delay", gateways, durationOrZero(&h.DrainDelay), "0s", "on shutdown, time spent unready before readers are closed"},
		{"drain-spread", gateways, durationOrZero(&h.DrainSpread), "5s", "on shutdown, time over which readers are closed"},
		{"max-body-size", gateways, size(&h.MaxBodySize), "50MiB", "largest request body"},
		{"max-json-depth", gateways, count(&h.MaxJSONDepth, 1, 10_000), "128", "deepest nesting in a JSON body"},
		{"max-readers", gateways, count(&h.MaxReaders, 1, manyAsYouLike), "50000", "open streams on one gateway"},
		{"max-live-runs", gateways, count(&h.MaxLiveRuns, 0, manyAsYouLike), "0", "unfinished runs of one tenant; 0 is no limit"},
		{"start-rate", gateways, rate(&h.StartRate), "0", "runs a second that one tenant may start on one gateway; 0 is no limit"},
	}
}

func natsSettings(n *NATS) []setting {
	const users = servers | Admin
	return []setting{
		{"nats", users, secret(list(&n.URLs, "URL", nil)), "", "NATS servers, as nats://[USER:PASSWORD@]HOST:PORT; without it, serve embeds one"},
		{"nats-context", users, text(&n.Context, "NAME"), "", "a context saved by the nats CLI"},
		{"nats-domain", users, text(&n.Domain, "NAME"), "", "the JetStream domain that has the streams, as from a leaf node"},
		{"nats-creds", users, path(&n.Creds), "", "NATS credentials file"},
		{"nats-tls-ca", users, path(&n.TLSCA), "", "PEM certificates that the NATS servers are checked against"},
		{"nats-tls-cert", users, path(&n.TLSCert), "", "PEM client certificate for NATS"},
		{"nats-tls-key", users, path(&n.TLSKey), "", "PEM key of --nats-tls-cert"},
		{"nats-listen", Serve, checked(&n.Listen, "HOST:PORT", checkAddress), "127.0.0.1:4222", "address of the embedded server"},
		{"data-dir", Serve | Admin, text(&n.DataDir, "DIR"), ".rejoin", "where the embedded server keeps runs and the secret"},
		{"sync", Serve, syncInterval(&n.Sync), "1s", "time between the embedded server's flushes to disk, or always"},
	}
}

func storeSettings(s *Store) []setting {
	return []setting{
		{"replicas", servers | Admin, count(&s.Replicas, 1, 5), "", "copies of each stream, never lowered; 1 if unset"},
		{"shards", servers, count(&s.Shards, 1, 256), "", "streams that runs are spread over, fixed at the first start; unset keeps what is stored, or 4"},
		{"retention", servers | Admin, duration(&s.Retention), "24h", "least time that a finished run can be read; unset keeps what is stored"},
		{"compact-after", servers, duration(&s.CompactAfter), "10m", "time after its end when a run leaves the log for one compressed copy; unset keeps what is stored"},
		{"max-store", servers, size(&s.MaxSize), "10GiB", "disk for all streams together, on each replica; unset keeps what is stored"},
		{"max-batch-events", servers, count(&s.MaxBatchEvents, 1, 1000), "1000", "events packed in one record; 1 makes every id a plain sequence"},
	}
}

func authSettings(a *Auth) []setting {
	return []setting{
		{"secret", servers, secret(checked(&a.Secret, "SECRET", checkSecret)), "", "signs read tokens and seals requests; with embedded NATS, one is made and kept in the data dir"},
		{"old-secret", servers, secret(list(&a.OldSecrets, "SECRET", checkSecret)), "", "an earlier secret that is still accepted"},
		{"api-key", servers | Client, secret(list(&a.Keys, "[TENANT:]KEY", checkAPIKey)), "", "a key with full access to one tenant; runs and token send the first"},
		{"operator-key", servers | Client, secret(list(&a.OperatorKeys, "KEY", checkOperatorKey)), "", "a key for health, metrics and every tenant, which API keys then cannot see"},
		{"jwks-url", gateways, secret(checked(&a.JWKSURL, "URL", checkURL)), "", "accept JWTs signed by these keys"},
		{"jwt-secret", gateways, secret(text(&a.JWTSecret, "SECRET")), "", "accept JWTs signed with this shared secret"},
		{"jwt-issuer", gateways, text(&a.Issuer, "ISSUER"), "", "the iss that a JWT must have"},
		{"jwt-audience", gateways, text(&a.Audience, "AUDIENCE"), "", "the aud that a JWT must have"},
		{"jwt-tenant-claim", gateways, text(&a.TenantClaim, "CLAIM"), "tenant", "the claim that names a JWT's tenant; dots lead into objects"},
		{"jwt-require-tenant", gateways, toggle(&a.RequireTenant), "", "refuse a JWT without that claim, which otherwise joins the tenant default"},
		{"token-ttl", gateways, duration(&a.TokenTTL), "24h", "life of a read token"},
		{"insecure", gateways, toggle(&a.Insecure), "", "allow listening beyond loopback with no auth"},
	}
}

// limitSettings can also be given for one backend.
func limitSettings(l *Limits) []setting {
	return []setting{
		{"max-run-time", servers, duration(&l.MaxRunTime), "2h", "longest run; unset keeps what is stored"},
		{"idle-timeout", servers, duration(&l.IdleTimeout), "20m", "longest time without an event; a backend's pings do not count"},
		{"max-event-size", servers, size(&l.MaxEventSize), "32MiB", "largest event"},
		{"max-run-size", servers, size(&l.MaxRunSize), "256MiB", "most event data in one run"},
	}
}

func runSettings(c *Config) []setting {
	return []setting{
		{"max-runs", producers, count(&c.MaxRuns, 1, manyAsYouLike), "10000", "runs that one producer does at once"},
		{"max-attempts", producers, count(&c.MaxAttempts, 1, 1000), "3", "attempts at a run; each loss of its producer or its backend uses one"},
		{"lease", producers, duration(&c.Lease), "15s", "silence after which another producer takes a run over"},
		{"drain-timeout", producers, duration(&c.DrainTimeout), "1h", "on shutdown, time that runs get to finish or reach a checkpoint"},
		{"webhook", servers, secret(checked(&c.Webhook, "URL", checkURL)), "", "gets a signed POST when a run ends"},
		{"webhook-secret", servers, secret(text(&c.WebhookSecret, "SECRET")), "", "signs webhooks: whsec_ and then base64"},
	}
}

func monitoringSettings(c *Config) []setting {
	return []setting{
		{"metrics-listen", servers, checked(&c.MetricsListen, "HOST:PORT", checkAddress), "", "serve /metrics here, with no key, and not on --listen"},
		{"pprof", servers, toggle(&c.Pprof), "", "serve /debug/pprof/ on --metrics-listen"},
		{"log-level", servers, logLevel(&c.LogLevel), "info", "debug, info, warn or error"},
		{"log-format", servers, checked(&c.LogFormat, "FORMAT", oneOf("text", "json")), "text", "text or json"},
	}
}
