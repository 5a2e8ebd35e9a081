// Package admin checks, backs up and restores rejoin's streams. It works on
// whole streams and needs no secret. A restore keeps every stream sequence, so
// event ids and readers' cursors stay valid.
package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/jsm.go"
	"github.com/nats-io/jsm.go/api"
	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/streams"
)

// These names are part of storage format 1.
const (
	streamPrefix   = "REJOIN_"
	runsPrefix     = "REJOIN_RUNS_"
	segmentsPrefix = "REJOIN_SEGMENTS_"
	blobsStream    = "REJOIN_BLOBS"
	jobsStream     = "REJOIN_JOBS"
	threadsStream  = "REJOIN_THREADS"
	indexStream    = "REJOIN_INDEX"
	noticesStream  = "REJOIN_NOTICES"

	formatKey        = "rejoin.format"
	shardsKey        = "rejoin.shards"
	retentionKey     = "rejoin.retention"
	stateHeader      = "Rejoin"
	producersSubject = "rejoin.producers"
	pushQueue        = "push"
)

const requestTimeout = 5 * time.Second

var errNoStreams = errors.New("this NATS account has no rejoin streams")

// session is one connection. It does not reconnect: a snapshot that lost its
// connection would wait for ever, or go on with a hole.
type session struct {
	conn *nats.Conn
	js   *jsm.Manager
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
	js, err := jsm.New(conn, jsm.WithTimeout(requestTimeout))
	if err != nil {
		conn.Close()
		return nil, nil, err
	}
	return ctx, &session{conn, js}, nil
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
	foreign := func(name string) bool { return !strings.HasPrefix(name, streamPrefix) }
	found = slices.DeleteFunc(all, func(stream *jsm.Stream) bool { return foreign(stream.Name()) })
	slices.SortFunc(found, func(a, b *jsm.Stream) int { return strings.Compare(a.Name(), b.Name()) })
	slices.Sort(silent)
	return found, slices.Compact(slices.DeleteFunc(silent, foreign)), nil
}

// missing lists the streams that a deployment with these ones should also have.
func missing(configs []api.StreamConfig) []string {
	wanted := []string{blobsStream, indexStream, jobsStream, noticesStream, threadsStream}
	shards := 1
	for _, config := range configs {
		if n, err := strconv.ParseUint(config.Metadata[shardsKey], 10, 16); err == nil {
			shards = max(shards, int(n))
		}
	}
	for n := range shards {
		wanted = append(wanted, runsPrefix+strconv.Itoa(n), segmentsPrefix+strconv.Itoa(n))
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

// checkFormat refuses a stream that this build does not understand.
func checkFormat(config api.StreamConfig) error {
	if stored := config.Metadata[formatKey]; stored != strconv.Itoa(streams.FormatVersion) {
		return fmt.Errorf("%s has storage format %q and this rejoin reads format %d", config.Name, stored, streams.FormatVersion)
	}
	return nil
}
