package rig

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// Call is one request to a scripted backend. The response is SSE, and ends
// cleanly when the script returns.
type Call struct {
	Request *http.Request
	Body    []byte
	// Run and Attempt come from rejoin's headers.
	Run     string
	Attempt int
	// Checkpoint is the body's rejoinCheckpoint, or nil.
	Checkpoint json.RawMessage
	// Response is for scripts that set a status or headers of their own.
	Response http.ResponseWriter
}

// Backend serves script, once for each request, and returns its URL.
func (r *Rig) Backend(script func(*Call)) (string, error) {
	listener, err := listen()
	if err != nil {
		return "", err
	}
	r.ServeBackend(listener, script)
	return "http://" + listener.Addr().String(), nil
}

// ServeBackend is Backend on a listener. kill closes that and every connection.
func (r *Rig) ServeBackend(listener net.Listener, script func(*Call)) (kill func()) {
	server := &http.Server{
		ReadHeaderTimeout: time.Minute,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			body, err := io.ReadAll(io.LimitReader(req.Body, maxReply))
			if err != nil {
				return
			}
			var fields struct {
				Checkpoint json.RawMessage `json:"rejoinCheckpoint"`
			}
			// A request that lacks one of these leaves its zero value for the script to judge.
			_ = json.Unmarshal(body, &fields)
			run, _ := url.PathUnescape(req.Header.Get("Rejoin-Run-Id"))
			attempt, _ := strconv.Atoi(req.Header.Get("Rejoin-Attempt"))
			w.Header().Set("Content-Type", "text/event-stream")
			script(&Call{Request: req, Body: body, Run: run, Attempt: attempt, Checkpoint: fields.Checkpoint, Response: w})
		}),
	}
	go func() { _ = server.Serve(listener) }()
	kill = func() { _ = server.Close() }
	r.onClose(kill)
	return kill
}

// Context ends when the caller closes the connection.
func (c *Call) Context() context.Context { return c.Request.Context() }

// Write sends text at once and reports whether the connection took it.
func (c *Call) Write(text string) bool {
	_, err := io.WriteString(c.Response, text)
	return err == nil && http.NewResponseController(c.Response).Flush() == nil
}

// Send writes an unnamed event with one line of data.
func (c *Call) Send(data string) bool { return c.Write("data: " + data + "\n\n") }

// Save writes a checkpoint, which must be one line of JSON.
func (c *Call) Save(checkpoint string) bool {
	return c.Write(fmt.Sprintf("event: rejoin.checkpoint\ndata: %s\n\n", checkpoint))
}
