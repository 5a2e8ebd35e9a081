package runlog

import (
	"context"
	"encoding/json"
	"strconv"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

const maxMilestones = 1000

// Milestone is a step of a run other than its events.
type Milestone struct {
	// Kind is start, attempt, checkpoint, rewind, handover or end.
	Kind    string    `json:"kind"`
	ID      string    `json:"id"`
	At      time.Time `json:"at"`
	Attempt uint64    `json:"attempt"`
	// Events is how many had been stored by then.
	Events   uint64 `json:"events"`
	Producer string `json:"producer,omitempty"`
	To       string `json:"to,omitempty"`
}

// Timeline lists a run's milestones. Past 1,000 it leaves checkpoints out, and says so.
func (l *Log) Timeline(ctx context.Context, scope format.Scope, id string) (all []Milestone, truncated bool, err error) {
	r, err := l.Read(ctx, scope, id, format.Cursor{})
	if err != nil {
		return nil, false, err
	}
	defer r.Close()
	r.unfollow()
	all = []Milestone{{Kind: string(format.KindStart), ID: strconv.FormatUint(r.from.seq, 10), At: r.Run.CreatedAt.UTC()}}
	for rec, err := range r.History(ctx) {
		if err != nil {
			return nil, false, err
		}
		stored := format.StoredOf(rec)
		st := &stored.State
		if st.Kind == format.KindEvents || st.Kind == format.KindHead {
			continue
		}
		if st.Kind == format.KindCheckpoint && len(all) >= maxMilestones {
			truncated = true
			continue
		}
		m := Milestone{Kind: string(st.Kind), ID: rec.ID().String(), At: stored.Time.UTC(), Attempt: st.Attempt, Events: st.Events}
		if rec.Rewind != nil {
			m.To = rec.Rewind.String()
		}
		var owner format.OwnerRecord
		if (st.Kind == format.KindAttempt || st.Kind == format.KindHandover) && json.Unmarshal(stored.Payload, &owner) == nil {
			m.Producer = owner.Producer
		}
		all = append(all, m)
	}
	return all, truncated, nil
}
