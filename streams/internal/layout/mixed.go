package layout

import (
	"context"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// absence is how long no process of format 1 must be heard of. None can start on a migrated store, but one may reconnect.
const absence = 10 * time.Second

// Mixed reports whether a process of format 1 may still run. It could not read the archive, a compressed blob, or a head among events.
func (s *Streams) Mixed() bool {
	settings := s.Settings()
	return settings.former || settings.migrated && !s.unmixed.Load()
}

func (s *Streams) awaitUnmixed() {
	ctx := s.conn.Context()
	for heard := time.Now(); s.Mixed() && jet.Sleep(ctx, time.Second) == nil; {
		if s.Settings().former || s.hearsFormer(ctx) {
			heard = time.Now()
		}
		s.unmixed.Store(min(time.Since(heard), s.conn.ConnectedFor()) > absence)
	}
}

func (s *Streams) hearsFormer(ctx context.Context) bool {
	return !s.conn.Unheard(ctx, format.FormerGateways) || s.conn.Answers(ctx, format.ProducersSubject, []byte(format.FormerProducers))
}
