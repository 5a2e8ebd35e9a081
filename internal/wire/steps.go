package wire

import "bytes"

// The AI SDK's reset-step chunk drops a message's parts since its last start-step, and forgets
// which parts are open. That can take back what a rewind has voided, if it lies within one step.

const (
	// RewindHeader is where a caller or a backend says ResetStep, since clients before AI SDK 7 throw on that chunk.
	RewindHeader, ResetStep = "Rejoin-Rewind", "reset-step"
	// ResetStepChunk is the data of the event.
	ResetStepChunk = `{"type":"reset-step"}`
)

// StepRole is what an event does to a message's steps.
type StepRole int

// The roles of an event.
const (
	InStep StepRole = iota
	BeginsStep
	// OutsideSteps adds no part, so it needs no taking back and no repeat.
	OutsideSteps
)

// RoleOf reads an AI SDK chunk.
func RoleOf(e Event) StepRole {
	switch kind := e.kind(); string(kind) {
	case "start-step":
		return BeginsStep
	case "start", "finish-step", "message-metadata":
		return OutsideSteps
	default:
		if bytes.HasPrefix(kind, []byte("data-")) && string(field(e.Data, "transient")) == "true" {
			return OutsideSteps
		}
		return InStep
	}
}

// Steps follows the events that a client may have been sent, to tell what reset-step would do to it.
type Steps struct {
	open int // parts that stand and have not ended
	// bounded says that the client's step began with the last start-step that stands, and that no part is open across that.
	bounded bool
	// stray says that the client may have been left a voided start-step.
	stray bool

	// These are of the voided events since the last rewind.
	begun        int
	added, spans bool
}

// See takes the next event.
func (s *Steps) See(e Event, void bool) {
	switch role := RoleOf(e); {
	case role == OutsideSteps:
	case void && role == BeginsStep:
		s.begun, s.spans = s.begun+1, s.spans || s.added || s.open > 0
	case void:
		s.added = true
	case role == BeginsStep:
		s.bounded, s.stray = s.open == 0, false
	default:
		switch string(e.kind()) {
		case "text-start", "reasoning-start":
			s.open++
		case "text-end", "reasoning-end":
			s.open = max(s.open-1, 0)
		case ResetStep:
			s.open = 0
		}
	}
}

// Rewound takes an earlier rewind.
func (s *Steps) Rewound() {
	s.stray = s.stray || s.begun > 0
	s.begun, s.added, s.spans = 0, false, false
}

// Reset reports whether reset-step takes the voided events back. If they began their step, the client keeps that
// start-step. If not, it also loses the events since the last one, and must be sent those again.
func (s *Steps) Reset() (beganStep, ok bool) {
	if s.begun > 0 {
		return true, s.begun == 1 && !s.spans
	}
	return false, s.bounded && !s.stray
}

// Harmless reports whether the voided events changed no part.
func (s *Steps) Harmless() bool { return s.begun == 0 && !s.added }
