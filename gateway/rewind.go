package gateway

// How the raw view takes back events that its caller has, and a rewind has voided.

import (
	"errors"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

const rewoundMessage = "the run was resumed from an earlier checkpoint, so part of what you received is void; read it again from the start"

func (c *call) asksForResets() (bool, error) {
	value := c.r.Header.Get(wire.RewindHeader)
	if value != "" && value != wire.ResetStep {
		return false, badRequest("%s is %.40q; use %s, or leave it out", wire.RewindHeader, value, wire.ResetStep)
	}
	return value != "", nil
}

// takeBack resets the caller's step if it may and that is enough, and otherwise ends its stream with a failure.
func (v *rawView) takeBack(s *socket) error {
	if v.resets && !v.ownIDs {
		if err := v.resetStep(s); !errors.Is(err, errNoWords) {
			return err
		}
	}
	return s.writeThen(v.tell(wire.Ending{Message: rewoundMessage}))
}

// resetStep's frames have no ids. So a caller that is cut off among them resumes from its voided cursor, and is reset again.
func (v *rawView) resetStep(s *socket) error {
	r, err := s.read(v.reader.Run.ID, streams.Cursor{})
	if err != nil {
		return err
	}
	defer r.Close()
	if r.Run.Instance != v.reader.Run.Instance || !r.Void(v.sent) {
		return errNoWords
	}
	var steps wire.Steps
	var step, kept streams.Cursor
	err = v.eachSent(s, r, steps.Rewound, func(id streams.Cursor, e wire.Event) error {
		if steps.See(e, r.Void(id)); !r.Void(id) {
			if kept = id; wire.RoleOf(e) == wire.BeginsStep {
				step = id
			}
		}
		return nil
	})
	if v.sent = kept; err != nil || steps.Harmless() {
		return err
	}
	beganStep, ok := steps.Reset()
	if !ok {
		return errNoWords
	}
	if err := s.write(v.dialect.AppendEvent(nil, nil, "", []byte(wire.ResetStepChunk))); err != nil || beganStep {
		v.hasStep = true
		return err
	}
	return v.eachSent(s, r, func() {}, func(id streams.Cursor, e wire.Event) error {
		if !step.Before(id) || r.Void(id) || wire.RoleOf(e) != wire.InStep {
			return nil
		}
		return s.write(v.dialect.AppendEvent(nil, nil, e.Name, e.Data))
	})
}

// eachSent goes through the run's events and rewinds, up to the last event that the caller has.
func (v *rawView) eachSent(s *socket, r *streams.Reader, rewound func(), each func(streams.Cursor, wire.Event) error) error {
	for rec, err := range r.History(s.ctx) {
		if err != nil {
			return err
		}
		if rec.Rewind != nil && rec.ID().Before(v.sent) {
			rewound()
		}
		for id, event := range rec.Events() {
			if v.sent.Before(id) {
				return nil
			}
			if err := each(id, wire.Event{Name: event.Name, Data: event.Data}); err != nil {
				return err
			}
		}
	}
	return nil
}

// repeatsStep reports whether an event is the start-step that a reset has left the caller.
func (v *rawView) repeatsStep(e wire.Event) bool {
	if !v.hasStep {
		return false
	}
	role := wire.RoleOf(e)
	v.hasStep = role == wire.OutsideSteps
	return role == wire.BeginsStep
}
