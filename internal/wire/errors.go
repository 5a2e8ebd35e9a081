package wire

import "errors"

var (
	// ErrTruncated means that a stream ended before it was whole.
	ErrTruncated = errors.New("the stream was cut off")
	// ErrResumable comes with ErrTruncated when the backend closed the stream on purpose.
	ErrResumable = errors.New("the backend expects its client to ask for the rest")
	// ErrTooLarge means that an event, its name or its id is over its limit.
	ErrTooLarge = errors.New("event too large")

	errNotSSE = errors.New(`the body is not server-sent events: its first line must start with "data:", "event:", "id:", "retry:" or ":"`)
)

// BackendError is a failure that a backend reported inside a reply whose status is 2xx.
type BackendError struct {
	Message string
	// Told says that the reply needs no failure of ours added to it.
	Told bool
}

func (e *BackendError) Error() string { return e.Message }
