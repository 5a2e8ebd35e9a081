package streams

import (
	"context"
	"encoding/json"
	"time"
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
func (s *Store) Timeline(ctx context.Context, scope Scope, id string) (all []Milestone, truncated bool, err error) {
	r, err := s.Read(ctx, scope, id, Cursor{})
	if err != nil {
		return nil, false, err
	}
	r.Close()
	all = []Milestone{{Kind: string(kindStart), ID: Cursor{seq: r.from.seq}.String(), At: r.Run.CreatedAt.UTC()}}
	for rec, err := range r.History(ctx) {
		if err != nil {
			return nil, false, err
		}
		st := &rec.state
		if st.kind == kindEvents || st.kind == kindHead {
			continue
		}
		if st.kind == kindCheckpoint && len(all) >= maxMilestones {
			truncated = true
			continue
		}
		m := Milestone{Kind: string(st.kind), ID: rec.ID().String(), At: rec.time.UTC(), Attempt: st.attempt, Events: st.events}
		if rec.Rewind != nil {
			m.To = rec.Rewind.String()
		}
		var owner ownerRecord
		if (st.kind == kindAttempt || st.kind == kindHandover) && json.Unmarshal(rec.payload, &owner) == nil {
			m.Producer = owner.Producer
		}
		all = append(all, m)
	}
	return all, truncated, nil
}
