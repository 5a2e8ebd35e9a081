// Package admin checks, backs up and restores rejoin's streams. It works on
// whole streams and needs no secret. A restore keeps every stream sequence, so
// event ids and readers' cursors stay valid.
package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/jsm.go"
	"github.com/nats-io/jsm.go/api"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

const requestTimeout = 5 * time.Second

var errNoStreams = errors.New("this NATS account has no rejoin streams")

// session is one connection. It does not reconnect: a snapshot that lost its
// connection would wait for ever, or go on with a hole.
type session struct {
	conn *nats.Conn
	js   *jsm.Manager
	api  string // what the subjects of the JetStream API begin with
}

// connect also returns a context that ends if the connection does.
func connect(ctx context.Context, to streams.Connection) (context.Context, *session, error) {
	ctx, lost := context.WithCancelCause(ctx)
	conn, err := to.Dial(nats.Name("rejoin admin"), nats.NoReconnect(), nats.PingInterval(10*time.Second),
		nats.ClosedHandler(func(*nats.Conn) { lost(errors.New("the connection to NATS was lost")) }))
	if err != nil {
		lost(err)
		return nil, nil, err
	}
	s, err := newSession(conn, to)
	if err != nil {
		conn.Close()
		return nil, nil, err
	}
	return ctx, s, nil
}

func newSession(conn *nats.Conn, to streams.Connection) (*session, error) {
	s := &session{conn: conn, api: jet.APIPrefix(to)}
	var err error
	s.js, err = jsm.New(conn, jsm.WithTimeout(requestTimeout), jsm.WithAPIPrefix(s.api))
	return s, err
}

// streams returns ours by name, and the names of those that do not answer.
func (s *session) streams() (found []*jsm.Stream, silent []string, err error) {
	all, silent, offline, err := s.js.Streams(nil)
	if err != nil {
		return nil, nil, fmt.Errorf("JetStream cannot list streams: %w", err)
	}
	for name := range offline {
		silent = append(silent, name)
	}
	foreign := func(name string) bool { return !strings.HasPrefix(name, format.StreamPrefix) }
	found = slices.DeleteFunc(all, func(stream *jsm.Stream) bool { return foreign(stream.Name()) })
	slices.SortFunc(found, func(a, b *jsm.Stream) int { return strings.Compare(a.Name(), b.Name()) })
	slices.Sort(silent)
	return found, slices.Compact(slices.DeleteFunc(silent, foreign)), nil
}

// missing lists the streams that a deployment with these ones should also have.
func missing(configs []api.StreamConfig) []string {
	wanted := layout.Settings{Shards: 1}.Names()
	for _, config := range slices.Backward(configs) {
		if stored, err := layout.ReadSettings(jetstream.StreamConfig{Metadata: config.Metadata}); err == nil {
			if wanted = stored.Names(); config.Name == format.IndexStream { // which a migration changes last
				break
			}
		}
	}
	return slices.DeleteFunc(wanted, func(name string) bool {
		return slices.ContainsFunc(configs, func(c api.StreamConfig) bool { return c.Name == name })
	})
}

func configsOf(found []*jsm.Stream) []api.StreamConfig {
	configs := make([]api.StreamConfig, len(found))
	for i, stream := range found {
		configs[i] = stream.Configuration()
	}
	return configs
}
