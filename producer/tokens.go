package producer

import (
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

// The first maxTenantLabels that report any have their tokens counted by name, and the rest as otherTenants.
const maxTenantLabels, otherTenants = 100, "(other)"

// tokens counts what backends say that they used.
type tokens struct {
	total *prometheus.CounterVec
	mu    sync.Mutex
	named map[string]bool
}

func newTokens(register promauto.Factory) *tokens {
	return &tokens{named: map[string]bool{}, total: register.NewCounterVec(prometheus.CounterOpts{
		Name: "rejoin_tokens_total", Help: "Tokens that backends reported, of the kind input or output.",
	}, []string{"backend", "tenant", "kind"})}
}

func (t *tokens) add(backend, tenant string, used wire.Usage) {
	for kind, count := range map[string]*int64{"input": used.Input, "output": used.Output} {
		if count != nil {
			t.total.WithLabelValues(backend, t.label(tenant), kind).Add(float64(*count))
		}
	}
}

func (t *tokens) label(tenant string) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.named[tenant] && len(t.named) >= maxTenantLabels {
		return otherTenants
	}
	t.named[tenant] = true
	return strings.ToValidUTF8(tenant, "\uFFFD")
}
