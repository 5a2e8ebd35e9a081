package admin

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/nats-io/jsm.go"
	"github.com/nats-io/jsm.go/api"
	"github.com/nats-io/jsm.go/monitor"

	"github.com/rejoin-stream/rejoin/streams"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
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
	manyNotices    = 1000
	slowRoundTrip  = 50 * time.Millisecond
	tolerableSkew  = 10 * time.Second
	tolerableLag   = 10_000
	tolerableQuiet = 10 * time.Second
)

type doctor struct {
	*session
	jet      *jet.Conn
	findings []Finding
	live     map[string]int64 // unfinished runs, by tenant
}

// Doctor checks a deployment, as far as it can get, and changes nothing.
func Doctor(ctx context.Context, to streams.Connection) []Finding {
	conn, err := jet.Connect(to, "rejoin doctor", format.StreamPrefix, slog.New(slog.DiscardHandler))
	var s *session
	if err == nil {
		defer conn.Close()
		s, err = newSession(conn.NC, to)
	}
	if err != nil {
		detail, advice, _ := strings.Cut(err.Error(), "; ")
		return []Finding{{Failure, "nats", detail, advice}}
	}

	d := &doctor{session: s, jet: conn, live: map[string]int64{}}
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
	d.checkStorage(ctx, found)
	d.checkClock(infos)
	for _, stream := range found {
		switch stream.Name() {
		case format.JobStream:
			d.checkProducers(stream)
		case format.NoticeStream:
			d.checkWebhook(stream)
		}
	}
	d.checkTenants(ctx)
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
	if err := jet.CheckVersion(account.API.Level); err != nil {
		detail, advice, _ := strings.Cut(err.Error(), "; ")
		d.add(Failure, "jetstream", detail, advice)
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
		d.add(Failure, "streams", "missing: "+strings.Join(absent, ", "), "restore a backup; any rejoin that runs makes them again, empty")
	}
	for _, config := range configs {
		if err := layout.CheckFormat(config.Name, config.Metadata); err != nil {
			d.add(Failure, "streams", err.Error(), "use the version of rejoin that wrote it")
		}
	}
	d.otherwise("streams", fmt.Sprintf("all %d are there, in storage format %s", len(found), configs[0].Metadata["rejoin.format"]))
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

func (d *doctor) checkClock(infos []*api.StreamInfo) {
	if len(infos) == 0 || infos[0].TimeStamp.IsZero() {
		return
	}
	if skew := time.Since(infos[0].TimeStamp).Abs(); skew > tolerableSkew {
		d.add(Warning, "clock", fmt.Sprintf("this machine and NATS differ by %s", skew.Round(time.Second)), "run NTP on both: time limits and token expiry compare their clocks")
	}
}
