package layout

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// StreamHealth describes one JetStream stream.
type StreamHealth struct {
	Name      string `json:"name"`
	Messages  uint64 `json:"messages"`
	Bytes     uint64 `json:"bytes"`
	MaxBytes  int64  `json:"max_bytes"`
	Consumers int    `json:"consumers"`
	Leader    string `json:"leader"`
	Replicas  int    `json:"replicas"`
	// Current counts the replicas that are up to date, the leader among them.
	Current int `json:"current"`
}

// Health shows a stream that does not answer as having no current replica.
func (s *Streams) Health(ctx context.Context) []StreamHealth {
	ctx, cancel := context.WithTimeout(ctx, jet.TryTimeout)
	defer cancel()
	configs := s.streams()
	all := make([]StreamHealth, len(configs))
	var asking sync.WaitGroup
	for i, config := range configs {
		asking.Go(func() {
			h := &all[i]
			h.Name, h.Replicas = config.Name, config.Replicas
			info, err := s.conn.StreamInfo(ctx, config.Name, "")
			if err != nil {
				return
			}
			h.Messages, h.Bytes, h.Consumers = info.State.Msgs, info.State.Bytes, info.State.Consumers
			h.MaxBytes, h.Replicas, h.Leader, h.Current = info.Config.MaxBytes, info.Config.Replicas, s.conn.NC.ConnectedServerName(), 1
			if info.Cluster != nil && s.conn.Clustered() {
				h.Leader = info.Cluster.Leader
				for _, peer := range info.Cluster.Replicas {
					if peer.Current && !peer.Offline {
						h.Current++
					}
				}
			}
		})
	}
	asking.Wait()
	slices.SortFunc(all, func(a, b StreamHealth) int { return cmp.Compare(a.Name, b.Name) })
	return all
}
