package streams

import (
	"context"
	"fmt"
	"hash/crc32"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// withinLiveLimit calls add, which must add the run's job, unless the tenant has limit jobs already.
func (s *Store) withinLiveLimit(ctx context.Context, tenant string, limit int, add func() error) error {
	if limit <= 0 {
		return add()
	}
	mu := &s.admissions[crc32.ChecksumIEEE([]byte(tenant))%uint32(len(s.admissions))]
	mu.Lock()
	defer mu.Unlock()
	var live uint64
	err := s.conn.Retry(ctx, jet.Briefly, func(ctx context.Context) error {
		info, err := s.conn.StreamInfo(ctx, format.JobStream, format.JobSubject("*", tenant))
		if err != nil {
			return err
		}
		for _, jobs := range info.State.Subjects {
			live += jobs
		}
		return nil
	})
	if err != nil {
		return err
	}
	if live >= uint64(limit) {
		return fmt.Errorf("%w: the tenant has %d, which is the limit (--max-live-runs); wait for one to end", format.ErrTooManyRuns, live)
	}
	return add()
}
