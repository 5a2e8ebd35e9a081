package wire

import "errors"

var (
	// ErrTruncated means that a stream ended before it was whole.
	ErrTruncated = errors.New("the stream was cut off")
	// ErrTooLarge means that an event, its name or its id is over its limit.
	ErrTooLarge = errors.New("event too large")

	errNotSSE = errors.New(`the body is not server-sent events: its first line must start with "data:", "event:", "id:", "retry:" or ":"`)
)

// BackendError is a failure that a backend reported inside its stream.
type BackendError struct {
	Message string
}

func (e *BackendError) Error() string { return e.Message }
