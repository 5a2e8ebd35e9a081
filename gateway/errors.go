package gateway

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// refusal is an error as the API shows it. Its code is stable; its message says what to do.
type refusal struct {
	status     int
	retryAfter time.Duration
	Code       string `json:"code"`
	Message    string `json:"message"`
	// Type is set where an SDK would have found one in the stream.
	Type string `json:"type,omitempty"`
}

func (r *refusal) Error() string { return r.Message }

func refuse(status int, code, format string, args ...any) *refusal {
	return &refusal{status: status, Code: code, Message: fmt.Sprintf(format, args...)}
}

func badRequest(format string, args ...any) *refusal {
	return refuse(http.StatusBadRequest, "bad_request", format, args...)
}

func (r *refusal) after(wait time.Duration) *refusal {
	r.retryAfter = wait
	return r
}

// forRoom reports whether the caller was refused a place. Its idle connection would take memory that nothing counts.
func (r *refusal) forRoom() bool { return r.Code == "too_many_readers" || r.Code == "memory_full" }

func explain(err error) *refusal {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	for _, known := range []struct {
		err    error
		status int
		code   string
		wait   time.Duration
	}{
		{streams.ErrInvalid, http.StatusBadRequest, "bad_request", 0},
		{streams.ErrBadCursor, http.StatusBadRequest, "bad_cursor", 0},
		{wire.ErrTruncated, http.StatusBadRequest, "truncated", 0},
		{streams.ErrNotFound, http.StatusNotFound, "not_found", 0},
		{streams.ErrExpired, http.StatusGone, "expired", 0},
		{streams.ErrIDTaken, http.StatusConflict, "id_taken", 0},
		{streams.ErrThreadBusy, http.StatusConflict, "thread_busy", 0},
		{streams.ErrWrongState, http.StatusConflict, "wrong_state", 0},
		{streams.ErrEventGap, http.StatusConflict, "event_gap", 0},
		{streams.ErrEnded, http.StatusConflict, "run_ended", 0},
		{streams.ErrEventTooLarge, http.StatusRequestEntityTooLarge, "event_too_large", 0},
		{wire.ErrTooLarge, http.StatusRequestEntityTooLarge, "event_too_large", 0},
		{streams.ErrRunTooLarge, http.StatusRequestEntityTooLarge, "run_too_large", 0},
		{streams.ErrTooManyRuns, http.StatusTooManyRequests, "too_many_runs", time.Second},
		{streams.ErrFull, http.StatusInsufficientStorage, "store_full", time.Minute},
		{fair.ErrBusy, http.StatusServiceUnavailable, "memory_full", time.Second},
		{streams.ErrUnavailable, http.StatusServiceUnavailable, "unavailable", time.Second},
		{errDraining, http.StatusServiceUnavailable, "draining", time.Second},
	} {
		if errors.Is(err, known.err) {
			return refuse(known.status, known.code, "%v", err).after(known.wait)
		}
	}
	return refuse(http.StatusInternalServerError, "internal", "%v", err)
}

func (g *Gateway) fail(w http.ResponseWriter, r *http.Request, err error) {
	why := explain(err)
	if r.Context().Err() == nil {
		g.metrics.refusals.WithLabelValues(why.Code).Inc()
		if why.status == http.StatusInternalServerError {
			g.log.Error("a request failed", "method", r.Method, "path", r.URL.EscapedPath(), "error", err)
		}
	}
	if why.retryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(why.retryAfter.Seconds()))))
	}
	if (r.ContentLength != 0 || why.forRoom()) && r.ProtoMajor == 1 {
		// Otherwise net/http would wait for the rest of the body before it sent the refusal, or keep what there is no room for.
		w.Header().Set("Connection", "close")
	}
	_ = g.writeJSON(w, why.status, map[string]*refusal{"error": why}) // it holds only strings
}
