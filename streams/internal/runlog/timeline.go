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
	// Reason is why an attempt began: started, producer_lost, producer_handover, backend_lost or backend_handover. A handover has it too.
	Reason string `json:"reason,omitempty"`
}

// Timeline lists a run's milestones. Past 1,000 it leaves checkpoints out, past 2,000 all but the end, and says so.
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
		if st.Kind == format.KindEvents || st.Kind == format.KindPart || st.Kind == format.KindHead {
			continue
		}
		if st.Kind == format.KindCheckpoint && len(all) >= maxMilestones || st.Kind != format.KindEnd && len(all) >= 2*maxMilestones {
			truncated = true
			continue
		}
		m := Milestone{Kind: string(st.Kind), ID: rec.ID().String(), At: stored.Time.UTC(), Attempt: st.Attempt, Events: st.Events}
		if rec.Rewind != nil {
			m.To = rec.Rewind.String()
		}
		var owner format.OwnerRecord
		if (st.Kind == format.KindAttempt || st.Kind == format.KindHandover) && json.Unmarshal(stored.Payload, &owner) == nil {
			m.Producer, m.Reason = owner.Producer, reasonFor(m, all[len(all)-1], owner)
		}
		all = append(all, m)
	}
	return all, truncated, nil
}

func reasonFor(m, before Milestone, owner format.OwnerRecord) string {
	who := "producer"
	if owner.Backend {
		who = "backend"
	}
	switch {
	case m.Kind == string(format.KindHandover) || m.Attempt == before.Attempt:
		return who + "_handover"
	case m.Attempt == 1:
		return "started"
	}
	return who + "_lost"
}
