package admin

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/nats-io/jsm.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

const (
	fillingAt    = 0.70
	manySubjects = 1_000_000
)

func (d *doctor) checkStorage(ctx context.Context, found []*jsm.Stream) {
	var infos []*jetstream.StreamInfo
	var budget int64
	for _, stream := range found {
		info, err := d.jet.StreamInfo(ctx, stream.Name(), "")
		if err != nil {
			continue // the check of replicas has it
		}
		name := info.Config.Name
		if stored, err := layout.ReadSettings(info.Config); err == nil && (budget == 0 || name == format.IndexStream) {
			budget = stored.MaxStore
		}
		if infos = append(infos, info); info.State.NumSubjects > manySubjects {
			d.add(Warning, "storage", fmt.Sprintf("%s holds %d subjects", name, info.State.NumSubjects), "JetStream slows past a million: shorten --retention")
		}
		if err := layout.Writable(ctx, d.jet, info); err != nil {
			d.add(Failure, "storage", name+": "+err.Error(), "free or mend the disk, and restart nats-server; `rejoin serve` restarts its embedded one")
		}
		if state, err := stream.LatestState(); err == nil && state.Lost != nil && len(state.Lost.Msgs) > 0 {
			d.add(Failure, "storage", fmt.Sprintf("%s has lost %d records to damaged files", name, len(state.Lost.Msgs)), "check the disk, and restore a backup if those runs matter")
		}
	}
	fullest := layout.Measure(infos, budget).Fullest()
	fill := fmt.Sprintf("%s, which is %.0f%%", fullest, 100*fullest.Fill())
	switch {
	case budget == 0: // no stream said
	case budget < layout.MinStore:
		d.add(Failure, "storage", fmt.Sprintf("--max-store is %d bytes", budget), "start a gateway with a --max-store that has a unit, such as 10GiB")
	case fullest.Fill() >= layout.StartsBelow:
		d.add(Failure, "storage", fill, "the heaviest users' new runs are refused: raise --max-store, shorten --retention or delete runs")
	case fullest.Fill() >= fillingAt:
		d.add(Warning, "storage", fill, "new runs are refused from 85%: raise --max-store or shorten --retention")
	default:
		d.otherwise("storage", fill)
	}
}

// CheckDisk warns if --max-store is more than a disk with so many free bytes can take.
// It is for the embedded server: any other refuses such a size itself.
func CheckDisk(ctx context.Context, to streams.Connection, free uint64) []Finding {
	_, s, err := connect(ctx, to)
	if err != nil {
		return nil // [Doctor] says why
	}
	defer s.conn.Close()
	account, err := s.js.JetStreamAccountInfo()
	if err != nil {
		return nil
	}
	index, err := s.js.LoadStream(format.IndexStream)
	if err != nil {
		return nil
	}
	stored, err := layout.ReadSettings(jetstream.StreamConfig{Metadata: index.Metadata()})
	if room := free + account.Store; err == nil && uint64(stored.MaxStore) > room {
		detail := fmt.Sprintf("--max-store is %s, and the disk has room for %s", humanize.IBytes(uint64(stored.MaxStore)), humanize.IBytes(room))
		return []Finding{{Warning, "disk", detail, "lower --max-store, so that new runs are refused before the disk is full"}}
	}
	return nil
}
