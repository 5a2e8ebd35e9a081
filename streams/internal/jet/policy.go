package jet

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// JetStream's error codes.
const (
	CodeAccountResources     = 10002
	CodeNoPeers              = 10005
	codeNoConsumer           = 10014
	codeServerResources      = 10023
	codeNoMessage            = 10037
	CodeNotEnabledForAccount = 10039
	CodeNoStorage            = 10047
	CodeDeleteFailed         = 10057
	CodeNameInUse            = 10058
	CodeNoStream             = 10059
	codeWrongSequence        = 10071
	CodeNotClustered         = 10074
	CodeNotEnabled           = 10076
	codeStoreFailed          = 10077
	codeWriteInFlight        = 10164
)

// TryTimeout bounds one request to NATS.
const TryTimeout = 2 * time.Second

// Policy says how long a call keeps trying.
type Policy int

const (
	Once Policy = iota
	// Briefly outlasts an election, but gives up soon when NATS is not connected.
	Briefly
	// Forever is for a run's owner, whose run must survive any outage.
	Forever
)

const (
	ElectionWait     = 15 * time.Second
	disconnectedWait = time.Second
)

// Retry calls try until it succeeds, fails for good, or p runs out.
func (c *Conn) Retry(ctx context.Context, p Policy, try func(context.Context) error) error {
	began := time.Now()
	connected := began
	for n := 0; ; n++ {
		tryCtx, cancel := context.WithTimeout(ctx, TryTimeout*time.Duration(1+min(n, 1)))
		err := try(tryCtx)
		cancel()
		// A node that has just restarted denies streams that it has not heard of yet.
		if err == nil || !Transient(err) && ErrorCode(err) != CodeNoStream {
			return err
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%w: %w", ErrUnavailable, context.Cause(ctx))
		}
		if ErrorCode(err) != codeWriteInFlight {
			c.noteUnsettled()
		}
		if c.NC.IsConnected() {
			connected = time.Now()
		} else {
			err = errors.New("not connected")
		}
		spent := time.Since(began) > ElectionWait || time.Since(connected) > disconnectedWait
		if p == Once || p == Briefly && spent || c.NC.IsClosed() || Sleep(ctx, Backoff(n)) != nil {
			return fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
	}
}

func ErrorCode(err error) int {
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		return int(api.ErrorCode)
	}
	return 0
}

// Transient reports whether the same request may work later.
func Transient(err error) bool {
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		return api.ErrorCode == codeWriteInFlight || api.Code == 429 || api.Code >= 500 && !refusedForRoom(api)
	}
	for _, cause := range []error{
		context.DeadlineExceeded, context.Canceled, ErrUnavailable, nats.ErrTimeout, nats.ErrNoResponders,
		nats.ErrReconnectBufExceeded, nats.ErrConnectionReconnecting, nats.ErrDisconnected, nats.ErrConnectionClosed,
	} {
		if errors.Is(err, cause) {
			return true
		}
	}
	_, network := errors.AsType[interface {
		error
		Timeout() bool
	}](err)
	return network
}

func refusedForRoom(api *jetstream.APIError) bool {
	switch api.ErrorCode {
	case CodeAccountResources, codeServerResources, CodeNoStorage:
		return true
	case codeStoreFailed:
		return strings.Contains(api.Description, "maximum") || strings.Contains(api.Description, "large")
	}
	return false
}

// Backoff doubles from 2 ms to half a second, with jitter.
func Backoff(try int) time.Duration {
	d := 2 * time.Millisecond << min(try, 8)
	return d/2 + rand.N(d/2)
}

func Sleep(ctx context.Context, d time.Duration) error {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

var (
	// ErrFull means that the store has no room.
	ErrFull = errors.New("the store is full")
	// ErrUnavailable means that NATS did not answer in time. Trying again may help.
	ErrUnavailable = errors.New("NATS is unavailable")
	// ErrFenced means that someone else appended to the subject first.
	ErrFenced = errors.New("another writer came first")
)

// Passing makes an error match [ErrUnavailable], in its own words.
func Passing(err error) error { return passing{err} }

type passing struct{ error }

func (p passing) Unwrap() []error { return []error{p.error, ErrUnavailable} }
