package fair

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

// Report adds a gauge with a series for each of the heaviest tenants. with may be nil.
func Report(with prometheus.Registerer, name, help string, heaviest func() []Share) {
	if with != nil {
		with.MustRegister(report{prometheus.NewDesc(name, help, []string{"tenant"}, nil), heaviest})
	}
}

type report struct {
	desc     *prometheus.Desc
	heaviest func() []Share
}

func (r report) Describe(out chan<- *prometheus.Desc) { out <- r.desc }

func (r report) Collect(out chan<- prometheus.Metric) {
	for _, share := range r.heaviest() {
		out <- prometheus.MustNewConstMetric(r.desc, prometheus.GaugeValue, float64(share.Held), strings.ToValidUTF8(share.Tenant, "?"))
	}
}
