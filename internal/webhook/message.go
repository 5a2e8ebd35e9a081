package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/internal/answers"
	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams"
)

const minKey = 24 // the least that Standard Webhooks allows

const (
	// maxAnswer is the largest message that a post carries. Reading one may take answerMemory, and answerTimeout beside the post's own time.
	maxAnswer, answerMemory, answerTimeout = 256 << 10, 6 << 20, 4 * time.Second
	// An answer that cannot be read holds up so many deliveries, less one. Then the post goes without it.
	answerTries = 5
)

type message struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Data      data      `json:"data"`
}

type data struct {
	Tenant     string          `json:"tenant"`
	Run        json.RawMessage `json:"run"`
	EventsURL  string          `json:"events_url"`
	StreamURL  string          `json:"stream_url"`
	MessageURL string          `json:"message_url"`
	Message    json.RawMessage `json:"message"`
}

func (s *Sender) payload(ctx context.Context, notice streams.Notice) ([]byte, error) {
	var run struct {
		Status      string
		LastEventID string `json:"last_event_id"`
	}
	if err := json.Unmarshal(notice.Run, &run); err != nil {
		return nil, fmt.Errorf("reading the stored notice: %w", err)
	}
	whole, err := s.message(ctx, notice, run.LastEventID)
	if err != nil && notice.Delivery < answerTries {
		return nil, fmt.Errorf("reading the answer: %w", err)
	}
	path := "/v1/runs/" + url.PathEscape(notice.RunID)
	return json.Marshal(message{
		Type:      "run." + run.Status,
		Timestamp: notice.At.UTC(),
		Data:      data{Tenant: notice.Tenant, Run: notice.Run, EventsURL: path + "/events", StreamURL: path + "/stream", MessageURL: path + "/message", Message: whole},
	})
}

// message is the run's message. It is nil if that is too large, or if the run is gone or its id is another's by now.
func (s *Sender) message(ctx context.Context, notice streams.Notice, endID string) (json.RawMessage, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	r, err := s.store.Read(ctx, streams.Scope{Tenant: notice.Tenant}, notice.RunID, streams.Cursor{})
	if err != nil {
		return nil, passing(err)
	}
	defer r.Close()
	if r.Run.End == nil || r.Run.LastEventID.String() != endID {
		return nil, nil
	}
	memory := s.store.Memory().Hold(fair.Party{Tenant: notice.Tenant, User: r.Run.Owner})
	defer memory.Release()
	pieces, err := answers.Read(ctx, s.store, r, answers.Room{Hold: &memory, Most: answerMemory, Wait: answerTimeout})
	if whole := bytes.Join(pieces, nil); err == nil && len(whole) <= maxAnswer {
		return whole, nil
	}
	return nil, passing(err)
}

// passing keeps only an error that another try may not meet.
func passing(err error) error {
	if errors.Is(err, streams.ErrNotFound) || errors.Is(err, streams.ErrExpired) || errors.Is(err, answers.ErrTooLarge) {
		return nil
	}
	return err
}

// CheckSecret says what [New] would of a secret.
func CheckSecret(secret string) error {
	_, err := parseSecret(secret)
	return err
}

func parseSecret(secret string) ([]byte, error) {
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
	if err != nil || len(key) < minKey {
		return nil, fmt.Errorf("--webhook-secret must be whsec_ and then at least %d bytes in base64; make one with: echo whsec_$(openssl rand -base64 32)", minKey)
	}
	return key, nil
}

func sign(h http.Header, key []byte, id string, body []byte) {
	now := strconv.FormatInt(time.Now().Unix(), 10)
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(id + "." + now + "."))
	mac.Write(body)
	h.Set("Webhook-Id", id)
	h.Set("Webhook-Timestamp", now)
	h.Set("Webhook-Signature", "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
}
