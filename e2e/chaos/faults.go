package main

import (
	"context"
	"fmt"
	"log"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// recoveryLimit is how long anything may take to come back before the seed fails.
const recoveryLimit = time.Minute

// A former leader takes back what it proposed alone at one entry every two seconds.
// The other two nodes serve meanwhile, so after rejoinGrace only their own faults wait for it.
const rejoinGrace, rejoinLimit = 8 * time.Second, 5 * time.Minute

// part is what a fault is aimed at.
type part int

const (
	aGateway part = iota
	aProducer
	theBackend
	aLeader
	allOfNATS
	allOfRejoin
	// theServer is NATS where it is one server, with a load of its own.
	theServer
)

// target is the processes that a fault hits and their links to NATS, or for a
// node, to the other nodes.
type target struct {
	name      string
	processes []*rig.Process
	links     rig.Links

	sys    *system
	load   *load
	random *rand.Rand
	// noted is the fault as the checker will see it.
	noted *fault
}

const upgradeName, backendKilled = "rolling upgrade", "backend killed"

type faultKind struct {
	name string
	part part
	// hold is the shortest time for which the fault lasts; a seed adds up to a second.
	hold time.Duration
	// losesProducer means that a producer is dead, or out of the other's reach,
	// so that a run which cannot be resumed may honestly fail.
	losesProducer bool
	inflict       func(ctx context.Context, t target, hold time.Duration) error
}

func faultKinds() []faultKind {
	const brief, pastLease, pastElection = 500 * time.Millisecond, lease + time.Second, 6 * time.Second
	return []faultKind{
		{upgradeName, allOfRejoin, 0, false, upgrade},
		{"gateway killed", aGateway, brief, false, kill},
		{"gateway paused", aGateway, silenceLimit, false, pause},
		{"gateway restarted", aGateway, 0, false, restart},
		{"gateway's NATS link cut", aGateway, brief, false, cut},
		{"producer killed", aProducer, brief, true, kill},
		{"producer paused", aProducer, pastLease, true, pause},
		{"producer restarted", aProducer, 0, false, restart},
		{"producer's NATS link cut", aProducer, pastLease, true, cut},
		{backendKilled, theBackend, brief, false, killBackend},
		{"backend handing over", theBackend, 2 * time.Second, false, rollBackend},
		{"NATS leader killed", aLeader, brief, false, kill},
		{"NATS leader paused", aLeader, pastElection, true, pause},
		{"NATS leader restarted", aLeader, 0, false, restart},
		{"NATS leader partitioned", aLeader, pastElection, true, cut},
		{"NATS leader's disk fails", aLeader, time.Second, false, failDisk},
		{"all NATS nodes killed", allOfNATS, brief, false, kill},
		{"cluster's power cut", allOfNATS, brief, false, cutPower},
		{"single server's disk fails", theServer, time.Second, false, failDisk},
		{"single server's power cut", theServer, brief, false, cutPower},
		{"single server's power cut", theServer, brief, false, cutPower},
	}
}

func (sys *system) choose(ctx context.Context, p part, random *rand.Rand) (target, error) {
	switch p {
	case aLeader:
		// Mostly a run log's leader; at times the job queue's or the cluster's.
		stream := fmt.Sprint("REJOIN_RUNS_", random.IntN(shards))
		stream = []string{stream, stream, "REJOIN_JOBS", ""}[random.IntN(4)]
		node, err := sys.leader(ctx, stream)
		if err != nil {
			return target{}, err
		}
		return target{name: node.Name, processes: []*rig.Process{node.Process}, links: node.Routes}, nil
	case theBackend:
		return target{name: "backend"}, nil
	case allOfRejoin:
		t := target{name: "rejoin"}
		for _, m := range slices.Concat(sys.gateways, sys.producers) {
			t.processes = append(t.processes, m.Process)
		}
		return t, nil
	case allOfNATS, theServer:
		t := target{name: "NATS"}
		for _, node := range sys.nats.Nodes {
			t.processes = append(t.processes, node.Process)
		}
		return t, nil
	default:
		m := map[part][]member{aGateway: sys.gateways, aProducer: sys.producers}[p][random.IntN(2)]
		return target{name: m.Name, processes: []*rig.Process{m.Process}, links: m.links}, nil
	}
}

// inflictAll inflicts the faults in the seed's order, but an upgrade first and alone.
// With overlap, the faults of NATS and those of rejoin run side by side.
func inflictAll(ctx context.Context, sys *system, l *load, kinds []faultKind, overlap bool) ([]fault, error) {
	seed, first := l.seed, []fault{}
	if kinds[0].name == upgradeName {
		f, err := inflict(ctx, sys, l, kinds[0], rand.New(rand.NewPCG(seed, 3)), true)
		if kinds, first = kinds[1:], append(first, f); err != nil {
			return first, fmt.Errorf("%s: %w", upgradeName, err)
		}
	}
	rand.New(rand.NewPCG(seed, 0)).Shuffle(len(kinds), func(i, j int) { kinds[i], kinds[j] = kinds[j], kinds[i] })
	var lanes [2][]faultKind
	for _, kind := range kinds {
		lane := 0
		if overlap && kind.part >= aLeader {
			lane = 1
		}
		lanes[lane] = append(lanes[lane], kind)
	}

	var done [2][]fault
	var all errgroup.Group
	for i, lane := range lanes {
		random := rand.New(rand.NewPCG(seed, uint64(i)+1))
		all.Go(func() error {
			for _, kind := range lane {
				// Overlapping faults of rejoin do not wait for a calm that NATS will not give.
				f, err := inflict(ctx, sys, l, kind, random, !overlap || kind.part >= aLeader)
				done[i] = append(done[i], f)
				if err != nil {
					return fmt.Errorf("%s: %w", kind.name, err)
				}
			}
			return nil
		})
	}
	err := all.Wait()
	return slices.Concat(first, done[0], done[1]), err
}

func inflict(ctx context.Context, sys *system, l *load, kind faultKind, random *rand.Rand, settle bool) (fault, error) {
	if kind.part >= aLeader {
		if err := sys.natsHealthy(ctx, rejoinLimit); err != nil {
			return fault{}, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, 2*recoveryLimit)
	defer cancel()
	t, err := sys.choose(ctx, kind.part, random)
	if err != nil {
		return fault{}, err
	}
	f := fault{Kind: kind.name, Target: t.name, LosesProducer: kind.losesProducer, span: span{From: time.Now()}}
	t.sys, t.load, t.random, t.noted = sys, l, random, &f
	log.Printf("  %s (%s)", f.Kind, f.Target)
	err = kind.inflict(ctx, t, kind.hold+time.Duration(random.Int64N(int64(time.Second))))
	if err == nil && kind.part >= aLeader {
		_ = sys.natsHealthy(ctx, rejoinGrace) // the next fault of NATS insists
	} else if err == nil && kind.part != theBackend {
		err = t.processes[0].WaitReady(ctx)
	}
	if err == nil && settle {
		err = l.flowing(ctx)
	}
	f.To = time.Now()
	return f, err
}
