package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/nats-io/jsm.go/api"
	"github.com/nats-io/nats.go"
)

const (
	chunkSize = 64 << 10
	// loadTimeout is how long the server may take to build a stream from its last chunk.
	loadTimeout = time.Hour
)

// load sends the snapshot in dir to the server, as a stream with this configuration.
//
// jsm.go's own restore cannot repeat a request. In a cluster the reply that names
// the subject for the chunks can overtake the subscription to it, and the first
// chunk then finds no responder.
func (s *session) load(ctx context.Context, dir string, config api.StreamConfig, sent func(bytes uint64)) error {
	paths, err := snapshotFiles(dir)
	if err != nil {
		return err
	}
	var request api.JSApiStreamRestoreRequest
	if err := readJSON(paths[0], &request); err != nil {
		return err
	}
	request.Config = config
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	data, err := os.Open(paths[1])
	if err != nil {
		return err
	}
	defer func() { _ = data.Close() }()

	subject, err := s.loadRequest(ctx, s.api+".STREAM.RESTORE."+config.Name, body, stallTimeout)
	for chunk, total := make([]byte, chunkSize), uint64(0); err == nil; {
		var n int
		if n, err = data.Read(chunk); errors.Is(err, io.EOF) {
			_, err = s.loadRequest(ctx, subject, nil, loadTimeout) // an empty chunk is the end
			return err
		}
		if err == nil {
			_, err = s.loadRequest(ctx, subject, chunk[:n], stallTimeout)
		}
		total += uint64(n)
		sent(total)
	}
	return err
}

// loadRequest returns the subject for chunks, if the reply names one.
func (s *session) loadRequest(ctx context.Context, subject string, body []byte, timeout time.Duration) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	msg, err := untilHeard(ctx, func() (*nats.Msg, error) { return s.conn.RequestWithContext(ctx, subject, body) })
	if err != nil || len(msg.Data) == 0 {
		return "", err
	}
	var reply api.JSApiStreamRestoreResponse
	if err := json.Unmarshal(msg.Data, &reply); err != nil {
		return "", fmt.Errorf("the server said %.200q", msg.Data)
	}
	return reply.DeliverSubject, reply.ToError()
}

// untilHeard repeats a request that reached nobody, which is always safe. A stream
// that was just made or deleted is in that state until the whole cluster knows of it.
func untilHeard[T any](ctx context.Context, request func() (T, error)) (T, error) {
	for deadline := time.Now().Add(requestTimeout); ; time.Sleep(20 * time.Millisecond) {
		reply, err := request()
		if !errors.Is(err, nats.ErrNoResponders) || ctx.Err() != nil || time.Now().After(deadline) {
			return reply, err
		}
	}
}
