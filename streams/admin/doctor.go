package admin

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/nats-io/jsm.go"
	"github.com/nats-io/jsm.go/api"
	"github.com/nats-io/jsm.go/monitor"

	"github.com/rejoin-stream/rejoin/streams"
)

// Level is how bad a finding is.
type Level string

// Failure means that runs are being refused, delayed or put at risk now.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Failure Level = "failure"
)

// Finding is the result of one check.
type Finding struct {
	Level  Level  `json:"level"`
	Check  string `json:"check"`
	Detail string `json:"detail"`
	Advice string `json:"advice,omitempty"`
}

const (
	neededPayload  = 1 << 20
	refusingAt     = 0.85 // the share of a stream at which starts are refused
	fillingAt      = 0.70
	manySubjects   = 1_000_000
	manyNotices    = 1000
	slowRoundTrip  = 50 * time.Millisecond
	tolerableSkew  = 10 * time.Second
	tolerableLag   = 10_000
	tolerableQuiet = 10 * time.Second
)

type doctor struct {
	*session
	findings []Finding
}

// Doctor checks a deployment, as far as it can get, and changes nothing.
func Doctor(ctx context.Context, to streams.Connection) []Finding {
	_, s, err := connect(ctx, to)
	if err != nil {
		detail, advice, _ := strings.Cut(err.Error(), "; ")
		return []Finding{{Failure, "nats", detail, advice}}
	}
	defer s.conn.Close()

	d := &doctor{session: s}
	d.checkServer()
	if !d.checkJetStream() {
		return d.findings
	}
	found := d.checkLayout()
	if len(found) == 0 {
		return d.findings
	}
	var infos []*api.StreamInfo
	for _, stream := range found {
		if info, err := stream.LatestInformation(); err == nil {
			infos = append(infos, info)
		}
	}
	d.checkReplicas(infos)
	d.checkStorage(infos)
	d.checkClock(infos)
	for _, stream := range found {
		switch stream.Name() {
		case jobsStream:
			d.checkProducers(stream)
		case noticesStream:
			d.checkWebhook(stream)
		}
	}
	return d.findings
}

func (d *doctor) add(level Level, check, detail, advice string) {
	d.findings = append(d.findings, Finding{level, check, detail, advice})
}

// otherwise records a pass, unless the check has already found something.
func (d *doctor) otherwise(check, detail string) {
	if n := len(d.findings); n == 0 || d.findings[n-1].Check != check {
		d.add(OK, check, detail, "")
	}
}

func (d *doctor) checkServer() {
	if payload := d.conn.MaxPayload(); payload < neededPayload {
		d.add(Failure, "nats", "the server's max_payload is "+size(payload), "set max_payload to 1MB or more: rejoin does not start with less")
	}
	rtt, _ := d.conn.RTT()
	if rtt > slowRoundTrip {
		d.add(Warning, "nats", fmt.Sprintf("a round trip takes %s", rtt.Round(time.Millisecond)), "run rejoin next to NATS: every event waits for at least one round trip")
	}
	d.otherwise("nats", fmt.Sprintf("version %s at %s, round trip %s", d.conn.ConnectedServerVersion(), d.conn.ConnectedAddr(), rtt.Round(time.Microsecond)))
}

func (d *doctor) checkJetStream() bool {
	account, err := d.js.JetStreamAccountInfo()
	if err != nil {
		advice := "start nats-server with -js, and enable JetStream for this account"
		if d.conn.ConnectedClusterName() != "" {
			advice = "bring a majority of the NATS nodes up, and check that JetStream is enabled for this account"
		}
		d.add(Failure, "jetstream", "JetStream does not answer: "+err.Error(), advice)
		return false
	}
	d.add(OK, "jetstream", fmt.Sprintf("the account holds %s in %d streams", humanize.IBytes(account.Store), account.Streams), "")
	return true
}

func (d *doctor) checkLayout() []*jsm.Stream {
	found, silent, err := d.streams()
	switch {
	case err != nil:
		d.add(Failure, "streams", err.Error(), "look in the NATS servers' logs")
		return nil
	case len(silent) > 0:
		d.add(Failure, "streams", "no answer from "+strings.Join(silent, ", "), "bring the NATS nodes that hold them back")
		return found
	case len(found) == 0:
		d.add(Failure, "streams", errNoStreams.Error(), "start a gateway, which creates them, or check that --nats names the right server and account")
		return nil
	}
	configs := configsOf(found)
	if absent := missing(configs); len(absent) > 0 {
		d.add(Failure, "streams", "missing: "+strings.Join(absent, ", "), "restore a backup, or restart a gateway to have them created empty")
	}
	for _, config := range configs {
		if err := checkFormat(config); err != nil {
			d.add(Failure, "streams", err.Error(), "use the version of rejoin that wrote it")
		}
	}
	d.otherwise("streams", fmt.Sprintf("all %d are there, in storage format %d", len(found), streams.FormatVersion))
	return found
}

func (d *doctor) checkReplicas(infos []*api.StreamInfo) {
	// One node going down troubles every stream alike: say each thing once.
	var troubles []string
	affected, leaderless, fewest := map[string][]string{}, []string{}, 5
	for _, info := range infos {
		if fewest = min(fewest, info.Config.Replicas); info.Config.Replicas == 1 {
			continue
		}
		if info.Cluster == nil || info.Cluster.Leader == "" {
			leaderless = append(leaderless, info.Config.Name)
			continue
		}
		var result monitor.Result
		monitor.CheckStreamInfoHealth(info, &result, monitor.CheckStreamHealthOptions{
			ClusterExpectedPeers: info.Config.Replicas, ClusterLagCritical: tolerableLag, ClusterSeenCritical: tolerableQuiet.Seconds(),
		}, api.NewDiscardLogger())
		if len(result.Criticals) == 0 {
			continue
		}
		trouble := result.Criticals[0] + behind(info.Cluster)
		if affected[trouble] == nil {
			troubles = append(troubles, trouble)
		}
		affected[trouble] = append(affected[trouble], info.Config.Name)
	}
	if len(leaderless) > 0 {
		d.add(Failure, "replicas", "no leader for "+strings.Join(leaderless, ", "), "wait ten seconds for an election; if this lasts, bring a majority of the NATS nodes up")
	}
	for _, trouble := range troubles {
		d.add(Failure, "replicas", trouble+" in "+strings.Join(affected[trouble], ", "), "bring that node back before stopping another; `nats stream report` shows each replica")
	}
	if fewest == 1 && d.conn.ConnectedClusterName() != "" {
		d.add(Warning, "replicas", "NATS is a cluster, but some streams have one copy", "start the gateways with --replicas 3 so that runs survive the loss of a node")
	}
	if fewest == 1 {
		d.otherwise("replicas", "one server, one copy of each stream")
	} else {
		d.otherwise("replicas", fmt.Sprintf("every stream has a leader and %d copies", fewest))
	}
}

// behind names the nodes whose replica is not current.
func behind(cluster *api.ClusterInfo) string {
	var names []string
	for _, peer := range cluster.Replicas {
		if peer.Offline || !peer.Current {
			names = append(names, peer.Name)
		}
	}
	if len(names) == 0 {
		return ""
	}
	return " (" + strings.Join(names, ", ") + ")"
}

func (d *doctor) checkStorage(infos []*api.StreamInfo) {
	var used uint64
	var fullest float64
	for _, info := range infos {
		name, state := info.Config.Name, info.State
		used += state.Bytes
		var share float64
		if info.Config.MaxBytes > 0 {
			share = float64(state.Bytes) / float64(info.Config.MaxBytes)
		}
		fullest = max(fullest, share)
		fill := fmt.Sprintf("%s is %.0f%% full, of %s", name, 100*share, size(info.Config.MaxBytes))
		switch {
		case info.Config.Discard == api.DiscardOld: // It makes its own room.
		case share >= refusingAt:
			d.add(Failure, "storage", fill, "new runs are refused when a stream fills: raise --max-store, shorten --retention or delete runs")
		case share >= fillingAt:
			d.add(Warning, "storage", fill, "new runs are refused from 85%: raise --max-store or shorten --retention")
		}
		if state.NumSubjects > manySubjects {
			d.add(Warning, "storage", fmt.Sprintf("%s holds %d subjects", name, state.NumSubjects), "JetStream slows past a million: shorten --retention")
		}
		if state.Lost != nil && len(state.Lost.Msgs) > 0 {
			d.add(Failure, "storage", fmt.Sprintf("%s has lost %d records to damaged files", name, len(state.Lost.Msgs)), "check the disk, and restore a backup if those runs matter")
		}
	}
	d.otherwise("storage", fmt.Sprintf("%s used, and the fullest stream is at %.0f%%", humanize.IBytes(used), 100*fullest))
}

func (d *doctor) checkClock(infos []*api.StreamInfo) {
	if len(infos) == 0 || infos[0].TimeStamp.IsZero() {
		return
	}
	if skew := time.Since(infos[0].TimeStamp).Abs(); skew > tolerableSkew {
		d.add(Warning, "clock", fmt.Sprintf("this machine and NATS differ by %s", skew.Round(time.Second)), "run NTP on both: time limits and token expiry compare their clocks")
	}
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
