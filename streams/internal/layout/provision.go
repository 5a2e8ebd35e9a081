package layout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/singleflight"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// provisionWait covers a cluster that starts together with us.
	provisionWait = time.Minute
	// NATS looks for room before it looks for the name. So a refusal may only mean
	// that another process is making the same stream, which the next try finds.
	roomTries = 4
)

// Streams is the set of streams that one store consists of. It is safe for concurrent use.
type Streams struct {
	conn *jet.Conn
	// split is set if the account demands a limit on each stream.
	split bool

	settings atomic.Pointer[Settings]
	survey   atomic.Pointer[survey]
	terms    sync.Map // stream name to *knownTerm
	asking   singleflight.Group
	ledger   ledger
	// unmixed is set once it is sure that no process of format 1 is left.
	unmixed atomic.Bool
}

// Open creates the streams that are missing, changes no other, and watches them all until
// conn is closed. wanted shapes a new store; in that, a zero field takes the default.
func Open(ctx context.Context, conn *jet.Conn, wanted Settings) (*Streams, error) {
	if wanted.Shards < 0 || wanted.Shards > maxShards || wanted.Retention < 0 || wanted.MaxRunTime < 0 || wanted.CompactAfter < 0 {
		return nil, fmt.Errorf("%w: shards must be from 1 to %d, and times positive", format.ErrInvalid, maxShards)
	}
	if wanted.MaxStore != 0 && wanted.MaxStore < MinStore {
		return nil, fmt.Errorf("%w: --max-store is %d bytes and the least is 1MiB; write a unit, as in 10GiB", format.ErrInvalid, wanted.MaxStore)
	}
	s := &Streams{conn: conn, ledger: ledger{fresh: map[entry]int64{}, unwritten: map[entry]int64{}, tenants: map[string]int64{}}}
	first := Settings{
		Shards: cmp.Or(wanted.Shards, 4), Replicas: cmp.Or(wanted.Replicas, 1), MaxStore: cmp.Or(wanted.MaxStore, 10<<30),
		Retention: cmp.Or(wanted.Retention, 24*time.Hour), MaxRunTime: cmp.Or(wanted.MaxRunTime, 2*time.Hour),
		CompactAfter: cmp.Or(wanted.CompactAfter, defaultCompactAfter),
	}
	first.LongestRun = first.MaxRunTime
	s.settings.Store(&first)
	if err := s.persist(ctx, &first, func() error { return s.provision(ctx, wanted.Shards) }); err != nil {
		return nil, err
	}
	conn.Replicated.Store(s.Settings().Replicas > 1)
	s.survey.Store(&survey{usage: Measure(nil, s.Settings().MaxStore)})
	if s.look(ctx); ctx.Err() != nil || conn.Forbidden() != nil {
		return nil, cmp.Or(conn.Forbidden(), ctx.Err())
	}
	_ = s.SyncUsage(ctx, false) // else it is read soon
	conn.Go(s.keepUsage)
	conn.Go(s.watch)
	conn.Go(s.awaitUnmixed)
	return s, nil
}

// Settings are the stored settings, as last seen.
func (s *Streams) Settings() Settings { return *s.settings.Load() }

// persist repeats a step while JetStream is not ready for it, and explains a refusal of the settings.
func (s *Streams) persist(ctx context.Context, of *Settings, step func() error) error {
	for try, refusals, began := 0, 0, time.Now(); ; try++ {
		err := step()
		if err == nil {
			return nil
		}
		switch code := jet.ErrorCode(err); {
		case s.conn.Forbidden() != nil:
			return s.conn.Forbidden()
		case code == jet.CodeNotEnabled || code == jet.CodeNotEnabledForAccount:
			return fmt.Errorf("JetStream is not enabled on this NATS server or account; start nats-server with -js, or name the domain that has it with --nats-domain: %w", err)
		case code == jet.CodeNotClustered:
			return fmt.Errorf("--replicas %d needs a NATS cluster, and this is a single server: %w", of.Replicas, err)
		case code == jet.CodeNoStorage || code == jet.CodeAccountResources:
			if refusals++; refusals < roomTries {
				break
			}
			return fmt.Errorf("NATS cannot reserve %d MiB a replica; lower --max-store or raise the server's max_file_store: %w", of.MaxStore>>20, err)
		case code != jet.CodeNameInUse && code != jet.CodeNoPeers && !jet.Transient(err):
			return err
		case time.Since(began) > provisionWait:
			return fmt.Errorf("JetStream did not become ready within %s (are there %d servers with room for --max-store?): %w", provisionWait, of.Replicas, jet.Passing(err))
		}
		if try%10 == 2 {
			s.conn.Log.Info("waiting for JetStream", "error", err)
		}
		if err := jet.Sleep(ctx, jet.Backoff(try+5)); err != nil {
			return err
		}
	}
}

func (s *Streams) provision(ctx context.Context, shards int) error {
	asking, cancel := context.WithTimeout(ctx, 2*jet.TryTimeout)
	defer cancel()
	account, err := s.conn.JS.AccountInfo(asking)
	if errors.Is(err, jetstream.ErrJetStreamNotEnabled) && s.conn.NC.ConnectedClusterName() != "" {
		return fmt.Errorf("%w: nothing answers the JetStream API", jet.ErrUnavailable)
	}
	if err != nil {
		return err
	}
	if err := jet.CheckVersion(account.API.Level); err != nil {
		return err
	}
	found, err := s.existing(ctx, shards)
	if err != nil {
		return err
	}
	settings := s.Settings()
	tier, tiered := account.Tiers["R"+strconv.Itoa(settings.Replicas)]
	if !tiered {
		tier = account.Tier
	}
	s.split = tier.Limits.MaxBytesRequired
	missing := slices.DeleteFunc(settings.streams(s.split), func(c jetstream.StreamConfig) bool { return found[c.Name] != nil })
	if most := tier.Limits.MaxStreams; most > 0 && len(missing) > 0 && tier.Streams+len(missing) > most {
		return fmt.Errorf("this NATS account may have %d streams and has %d, and rejoin needs %d more; raise its max_streams, or lower --shards, each of which takes three", most, tier.Streams, len(missing))
	}
	// A store that holds nothing is being made, perhaps by several processes at once.
	lost := slices.ContainsFunc(slices.Collect(maps.Values(found)), func(info *jetstream.StreamInfo) bool { return info.State.LastSeq > 0 })
	for _, config := range missing {
		if err := s.create(ctx, config, lost); err != nil {
			return fmt.Errorf("stream %s: %w", config.Name, err)
		}
	}
	return nil
}

// existing finds the streams that are there, and takes the settings from them.
func (s *Streams) existing(ctx context.Context, shards int) (map[string]*jetstream.StreamInfo, error) {
	found, adopted := map[string]*jetstream.StreamInfo{}, false
	for i, names := 0, s.Settings().Names(); i < len(names); i++ {
		info, err := s.conn.StreamInfo(ctx, names[i], "")
		if jet.ErrorCode(err) == jet.CodeNoStream {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("stream %s: %w", names[i], err)
		}
		stored, err := ReadSettings(info.Config)
		if err != nil {
			return nil, err
		}
		if shards != 0 && shards != stored.Shards {
			return nil, fmt.Errorf("the store has %d shards and this process asks for %d; the count cannot change, so set --shards %[1]d", stored.Shards, shards)
		}
		if found[names[i]] = info; !adopted && info.Config.Retention == jetstream.LimitsPolicy {
			adopted, names = true, Settings{Shards: stored.Shards}.Names() // with any archives that a migration has made
			s.settings.Store(&stored)
		}
	}
	return found, nil
}

// create makes a stream. lost says that there was one before.
func (s *Streams) create(ctx context.Context, config jetstream.StreamConfig, lost bool) error {
	ctx, cancel := context.WithTimeout(ctx, 3*jet.TryTimeout)
	defer cancel()
	if config.Metadata[metaBorn] = s.bornNow(); lost {
		Restored(config.Metadata, 0)
	}
	_, err := s.conn.JS.CreateStream(ctx, config)
	if err == nil && lost {
		s.conn.Log.Error("A STREAM WAS MISSING and has been made again, empty; what it held is lost unless a backup is restored", "stream", config.Name)
	}
	return err
}
