package webhook

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/streams"
)

const minKey = 24 // the least that Standard Webhooks allows

type message struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Data      data      `json:"data"`
}

type data struct {
	Tenant    string          `json:"tenant"`
	Run       json.RawMessage `json:"run"`
	EventsURL string          `json:"events_url"`
	StreamURL string          `json:"stream_url"`
}

// payload is the same for every delivery of a notice. It points at the answer
// and does not hold it, for an answer can be hundreds of megabytes.
func payload(notice streams.Notice) ([]byte, error) {
	var run struct{ Status string }
	if err := json.Unmarshal(notice.Run, &run); err != nil {
		return nil, fmt.Errorf("reading the stored notice: %w", err)
	}
	path := "/v1/runs/" + url.PathEscape(notice.RunID)
	return json.Marshal(message{
		Type:      "run." + run.Status,
		Timestamp: notice.At.UTC(),
		Data:      data{Tenant: notice.Tenant, Run: notice.Run, EventsURL: path + "/events", StreamURL: path + "/stream"},
	})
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
