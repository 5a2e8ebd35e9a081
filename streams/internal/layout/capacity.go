package layout

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// admitPercent of a stream's share is open to new runs; the rest is for running ones.
	admitPercent = 85
	usageMaxAge  = time.Second
	// endRoom is lent to a full stream so that runs can store their ends.
	endRoom = 64 << 10
)

// usage is the last known fill of one stream.
type usage struct {
	mu      sync.Mutex
	checked time.Time
	crowded atomic.Bool
}

// Admit refuses new runs while one of the streams is nearly full.
func (s *Streams) Admit(ctx context.Context, streams ...string) error {
	for _, stream := range streams {
		known, ok := s.usage.Load(stream)
		if !ok {
			known, _ = s.usage.LoadOrStore(stream, new(usage))
		}
		u, _ := known.(*usage)
		if u.mu.TryLock() {
			if time.Since(u.checked) > usageMaxAge {
				// On an error the old answer stands: the writes that follow will tell.
				if info, err := s.conn.StreamInfo(ctx, stream, ""); err == nil {
					share, _ := strconv.ParseUint(info.Config.Metadata[metaShare], 10, 64)
					u.crowded.Store(info.State.Bytes >= share/100*admitPercent)
				}
				u.checked = time.Now()
			}
			u.mu.Unlock()
		}
		if u.crowded.Load() {
			return fmt.Errorf("%w: stream %s is over %d%% of its share; raise --max-store, lower --retention or delete runs", jet.ErrFull, stream, admitPercent)
		}
	}
	return nil
}

// LendRoom raises a full stream's limit a little. Only an end asks for it and
// a full stream admits no runs, so the loans are bounded by the live runs.
func (s *Streams) LendRoom(ctx context.Context, stream string) error {
	return s.conn.Retry(ctx, jet.Briefly, func(ctx context.Context) error {
		info, err := s.conn.StreamInfo(ctx, stream, "")
		if err != nil || info.Config.MaxBytes-int64(info.State.Bytes) > endRoom/2 {
			return err
		}
		// Raising from the limit, and never lowering it, keeps racing lenders from dropping records.
		info.Config.MaxBytes += endRoom
		_, err = s.conn.JS.UpdateStream(ctx, info.Config)
		return err
	})
}
