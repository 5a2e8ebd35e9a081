package gateway

// How the raw view tells of a run that has no whole answer.

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// errNoWords means that the dialect cannot tell how the run ended, so the connection must.
var errNoWords = errors.New("the dialect has no frame for this end")

func (v *rawView) ending(id []byte, end *streams.End) ([]byte, error) {
	v.over = true
	switch {
	case end.Status == streams.Completed:
		return nil, nil
	case end.Told && (end.Reason != streams.Truncated || v.ownIDs): // only the backend's own ids let a client ask it for the rest
		return v.dialect.AppendAfterError(nil, v.last), nil
	}
	if v.ownIDs {
		id = nil
	}
	told := wire.Ending{
		ID: id, Cancelled: end.Status == streams.Cancelled, Cut: end.Reason == streams.Truncated && v.ownIDs,
		Message: cmp.Or(end.Error, "the run failed: "+string(end.Reason)),
	}
	if v.refusal != nil {
		told.Status, told.Body = v.refusal.Status, v.refusal.Body
	}
	return v.tell(told)
}

func (v *rawView) tell(end wire.Ending) ([]byte, error) {
	v.over, end.Expectation, end.ContentType, end.Last = true, v.expect, v.contentType, v.last
	dialect := cmp.Or(v.dialect, v.assumed)
	// A run from before requests were evidence keeps the frames that its readers have always had.
	if v.reader.Run.Expect == nil && (dialect == wire.OpenAIChat || dialect == wire.OpenAIResponses) {
		dialect = wire.SSE
	}
	frames, ok := dialect.AppendEnding(nil, end)
	if !ok {
		return nil, errNoWords
	}
	return frames, nil
}

// maxRemembered is the largest event that is kept for wording an end. Keeping its record would hold all of that while the run is quiet.
const maxRemembered = 8 << 10

func (v *rawView) remember(rec *streams.Record) {
	var data []byte
	for _, event := range rec.Events() {
		data = event.Data
	}
	if v.sent, v.last = rec.ID(), v.last[:0]; len(data) <= maxRemembered {
		v.last = append(v.last, data...)
	}
}

// unanswered replies for a run that ended with no answer from its backend, before we had sent a status.
func (v *rawView) unanswered(s *socket, end *streams.End) error {
	if v.refusal != nil {
		return v.begin(s, v.refusal)
	}
	// A cancel is told in band, where it reads as one, unless the caller may not be reading a stream.
	if end.Status == streams.Cancelled && (v.streaming() || !v.starter && v.expect.Dialect == "" && !v.expect.Passive) {
		v.beginEarly(s)
		return nil
	}
	if end.Reason != streams.BackendUnreachable {
		// The OpenAI and Anthropic SDKs would otherwise repeat a request that may have been billed.
		s.w.Header().Set("X-Should-Retry", "false")
	}
	switch v.over = true; {
	case end.Status == streams.Cancelled:
		// Other SDKs go by the status alone, and 400 is the one that none of them retries.
		why := refuse(http.StatusBadRequest, "cancelled", "the run was cancelled before the backend answered")
		why.Type = why.Code
		return why
	case end.Reason == streams.Stalled || end.Reason == streams.TimedOut:
		return refuse(http.StatusGatewayTimeout, string(end.Reason), "%s", end.Error)
	}
	return refuse(http.StatusBadGateway, string(end.Reason), "%s", end.Error)
}
