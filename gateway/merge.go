package gateway

// The raw view's compact replay.

import (
	"slices"
	"strings"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

const compactHeader = "Rejoin-Compact"

// merging is how far a raw view merges deltas.
type merging struct {
	asked bool
	// until is the last event to merge. A caller gives it back to get the same bytes again, in a dialect that has no ids.
	until  *streams.Cursor
	merger *wire.Merger // nil once past that
}

// asksToMerge reads the header, or else the query. That may be the backend's, which then can mean anything by it.
func (c *call) asksToMerge(backendsQuery bool) (m merging, err error) {
	value := strings.ToLower(c.r.Header.Get(compactHeader))
	if value == "" && c.r.URL.RawQuery != "" {
		if value = strings.ToLower(c.r.URL.Query().Get("compact")); value != "true" && backendsQuery {
			return m, nil
		}
	}
	if m.asked = value != "" && value != "false"; m.asked && value != "true" {
		id, named := strings.CutPrefix(value, "until=")
		until, err := streams.ParseCursor(id)
		if !named || err != nil {
			return m, badRequest("compact is %.40q; use true or false", value)
		}
		m.until = &until
	}
	return m, nil
}

// beginMerging tells the caller how far it will go.
func (v *rawView) beginMerging(s *socket) {
	if !v.asked || v.ownIDs {
		return
	}
	if last := v.reader.Run.LastEventID; v.until == nil || last.Before(*v.until) {
		v.until = &last
	}
	s.w.Header().Set(compactHeader, "until="+v.until.String())
	if v.after.Before(*v.until) {
		v.merger = wire.NewMerger(v.dialect, v.expect)
	}
}

// appendEvent appends an event's frame, or as much as is settled of a merged one.
func (v *rawView) appendEvent(frames []byte, id streams.Cursor, e wire.Event) []byte {
	if v.merger == nil || v.until.Before(id) {
		return v.dialect.AppendEvent(v.endMerging(frames), id.Append(make([]byte, 0, maxIDBytes)), e.Name, e.Data)
	}
	return v.merger.Add(frames, id.Append(nil), e, v.dialect.AppendEvent)
}

func (v *rawView) endMerging(frames []byte) []byte {
	if v.merger != nil {
		frames, v.merger = v.merger.Flush(frames, v.dialect.AppendEvent), nil
	}
	return frames
}

// withoutCompact lets a repeated request ask for a compact replay, and still be the same.
func withoutCompact(target string) string {
	path, query, _ := strings.Cut(target, "?")
	pairs := strings.Split(query, "&")
	kept := slices.DeleteFunc(slices.Clone(pairs), func(pair string) bool { return pair == "compact=true" })
	if len(kept) == len(pairs) {
		return target
	}
	return strings.TrimSuffix(path+"?"+strings.Join(kept, "&"), "?")
}
