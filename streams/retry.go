package streams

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
	codeAccountResources     = 10002
	codeNoPeers              = 10005
	codeNoConsumer           = 10014
	codeServerResources      = 10023
	codeNoMessage            = 10037
	codeNotEnabledForAccount = 10039
	codeNoStorage            = 10047
	codeNameInUse            = 10058
	codeNoStream             = 10059
	codeWrongSequence        = 10071
	codeNotClustered         = 10074
	codeNotEnabled           = 10076
	codeStoreFailed          = 10077
	codeWriteInFlight        = 10164
)

// tryTimeout bounds one request to NATS.
const tryTimeout = 2 * time.Second

// patience says how long a call keeps trying.
type patience int

const (
	once patience = iota
	// patient outlasts an election, but gives up soon when NATS is not connected.
	patient
	// forever is for a run's owner, whose run must survive any outage.
	forever
)

const (
	electionPatience     = 15 * time.Second
	disconnectedPatience = time.Second
)

// retry calls try until it succeeds, fails for good, or p runs out.
func (s *Store) retry(ctx context.Context, p patience, try func(context.Context) error) error {
	began := time.Now()
	connected := began
	for n := 0; ; n++ {
		tryCtx, cancel := context.WithTimeout(ctx, tryTimeout*time.Duration(1+min(n, 1)))
		err := try(tryCtx)
		cancel()
		// A node that has just restarted denies streams that it has not heard of yet.
		if err == nil || !transient(err) && errorCode(err) != codeNoStream {
			return err
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%w: %w", ErrUnavailable, context.Cause(ctx))
		}
		if errorCode(err) != codeWriteInFlight {
			s.noteTrouble()
		}
		if s.nc.IsConnected() {
			connected = time.Now()
		} else {
			err = errors.New("not connected")
		}
		spent := time.Since(began) > electionPatience || time.Since(connected) > disconnectedPatience
		if p == once || p == patient && spent || s.nc.IsClosed() || sleep(ctx, backoff(n)) != nil {
			return fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
	}
}

func errorCode(err error) int {
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		return int(api.ErrorCode)
	}
	return 0
}

// transient reports whether the same request may work later.
func transient(err error) bool {
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		return api.ErrorCode == codeWriteInFlight || api.Code == 429 || api.Code >= 500 && !refusedForRoom(api)
	}
	for _, passing := range []error{
		context.DeadlineExceeded, context.Canceled, ErrUnavailable, nats.ErrTimeout, nats.ErrNoResponders,
		nats.ErrReconnectBufExceeded, nats.ErrConnectionReconnecting, nats.ErrDisconnected, nats.ErrConnectionClosed,
	} {
		if errors.Is(err, passing) {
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
	case codeAccountResources, codeServerResources, codeNoStorage:
		return true
	case codeStoreFailed:
		return strings.Contains(api.Description, "maximum") || strings.Contains(api.Description, "large")
	}
	return false
}

// backoff doubles from 2 ms to half a second, with jitter.
func backoff(try int) time.Duration {
	d := 2 * time.Millisecond << min(try, 8)
	return d/2 + rand.N(d/2)
}

func sleep(ctx context.Context, d time.Duration) error {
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
	// errFenced means that someone else appended to the subject first.
	errFenced = errors.New("another writer came first")
)
