package format

import (
	"cmp"
	"time"
)

// Limits bound one run. A zero field takes the default.
type Limits struct {
	// MaxRunTime counts from the run's creation. The default is 2 hours.
	MaxRunTime time.Duration `json:"max_run_time"`
	// IdleTimeout is the longest time without an event. The default is 20 minutes.
	IdleTimeout time.Duration `json:"idle_timeout"`
	// MaxEventSize also bounds a checkpoint. The default is 32 MiB.
	MaxEventSize int64 `json:"max_event_size"`
	// MaxRunSize is the sum over a run's events. The default is 256 MiB.
	MaxRunSize int64 `json:"max_run_size"`
}

// FillLimits sets the zero fields of l from d.
func FillLimits(l, d Limits) Limits {
	return Limits{
		MaxRunTime:   cmp.Or(l.MaxRunTime, d.MaxRunTime),
		IdleTimeout:  cmp.Or(l.IdleTimeout, d.IdleTimeout),
		MaxEventSize: cmp.Or(l.MaxEventSize, d.MaxEventSize),
		MaxRunSize:   cmp.Or(l.MaxRunSize, d.MaxRunSize),
	}
}

// CapLimits lowers l to those fields of ceiling that are set.
func CapLimits(l, ceiling Limits) Limits {
	ceiling = FillLimits(ceiling, l)
	return Limits{
		MaxRunTime:   min(l.MaxRunTime, ceiling.MaxRunTime),
		IdleTimeout:  min(l.IdleTimeout, ceiling.IdleTimeout),
		MaxEventSize: min(l.MaxEventSize, ceiling.MaxEventSize),
		MaxRunSize:   min(l.MaxRunSize, ceiling.MaxRunSize),
	}
}
