package jet

import (
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
)

const (
	// MinVersion is the oldest nats-server that will do: it says since when a stream's leader leads.
	MinVersion = "2.12"
	// minAPILevel is that version's. The JetStream API gives it even from behind a leaf node.
	minAPILevel = 2

	minPayload       = 1 << 20
	minSubscriptions = 1000
)

// CheckConnection refuses a server or an account whose limits on a connection are too low.
func CheckConnection(nc *nats.Conn) error {
	// An account's limit on subscriptions shows only when it is passed.
	var subs []*nats.Subscription
	for inbox, unread := nc.NewInbox(), make(chan *nats.Msg); len(subs) < minSubscriptions; {
		sub, err := nc.ChanSubscribe(inbox, unread)
		if err != nil {
			break // the flush says why
		}
		subs = append(subs, sub)
	}
	err := nc.Flush() // which also brings the account's max_payload, in a later INFO than the server's
	refused := errors.Is(nc.LastError(), nats.ErrMaxSubscriptionsExceeded)
	for _, sub := range subs {
		_ = sub.Unsubscribe() // fails only once the connection is closed
	}
	switch {
	case refused:
		return fmt.Errorf("NATS allows this connection fewer than %d subscriptions; raise the account's max_subscriptions, as each live run needs up to four", minSubscriptions)
	case err != nil:
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	case nc.MaxPayload() < minPayload:
		return fmt.Errorf("the max_payload of this NATS server or account is %d bytes; raise it to at least the default of 1 MiB", nc.MaxPayload())
	}
	return nil
}

// CheckVersion refuses a server by the level of its JetStream API.
func CheckVersion(level int) error {
	if level < minAPILevel {
		return fmt.Errorf("this nats-server is older than %s; upgrade it first", MinVersion)
	}
	return nil
}
