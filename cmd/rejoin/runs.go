package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/urfave/cli/v3"
)

const (
	maxPage   = 200
	maxListed = 100_000
)

func runsCommand() *cli.Command {
	return &cli.Command{
		Name:   "runs",
		Usage:  "list, follow and manage runs through a gateway",
		Action: needSubcommand,
		Commands: []*cli.Command{
			apiCommand(&cli.Command{Name: "list", Aliases: []string{"ls"}, Usage: "list runs, newest first", Flags: []cli.Flag{
				&cli.StringFlag{Name: "thread", Usage: "only the runs of this `THREAD`"},
				&cli.StringFlag{Name: "user", Usage: "only the runs of this `USER`"},
				&cli.StringFlag{Name: "status", Usage: "only this `STATUS`: queued, running, completed, failed or cancelled"},
				&cli.IntFlag{Name: "limit", Usage: "list at most `N` runs", Value: 50, Config: cli.IntegerConfig{Base: 10}},
			}}, listRuns),
			apiCommand(&cli.Command{Name: "show", ArgsUsage: "RUN", Usage: "show a run and its timeline"}, showRun),
			tailCommand(),
			messageCommand(),
			apiCommand(&cli.Command{Name: "cancel", ArgsUsage: "RUN", Usage: "stop a run, keeping its events"}, cancelRun),
			apiCommand(&cli.Command{Name: "retry", ArgsUsage: "RUN", Usage: "continue a failed run from its last checkpoint, as a new run", Flags: []cli.Flag{
				&cli.StringFlag{Name: "id", Usage: "the new run's `ID`; repeating the command then starts no second run"},
			}}, retryRun),
			apiCommand(&cli.Command{Name: "delete", ArgsUsage: "RUN", Usage: "cancel a run and remove everything stored for it"}, deleteRun),
			apiCommand(&cli.Command{Name: "erase", Usage: "delete every run of a user or a thread, and their pending webhooks", Flags: []cli.Flag{
				&cli.StringFlag{Name: "user", Usage: "erase the runs of this `USER`"},
				&cli.StringFlag{Name: "thread", Usage: "erase the runs of this `THREAD`"},
			}}, eraseRuns),
		},
	}
}

// run is what tables need of a run. --json prints the gateway's own words, so
// that fields added later get through.
type run struct {
	ID, Thread, User, Tenant, Status, Reason, Error, Backend, Task string
	Attempt, Events                                                int
	Metadata                                                       json.RawMessage

	RetryOf     string    `json:"retry_of"`
	LastEventID string    `json:"last_event_id"`
	CreatedAt   time.Time `json:"created_at"`
	StartedAt   time.Time `json:"started_at"`
	EndedAt     time.Time `json:"ended_at"`

	raw json.RawMessage
}

func (r *run) UnmarshalJSON(data []byte) error {
	type fields run
	r.raw = slices.Clone(data)
	return json.Unmarshal(data, (*fields)(r))
}

func (r *run) MarshalJSON() ([]byte, error) { return r.raw, nil }

func (r *run) outcome() string {
	if r.Reason == "" {
		return r.Status
	}
	return fmt.Sprintf("%s (%s)", r.Status, r.Reason)
}

func (r *run) duration() time.Duration {
	d := max(cmp.Or(r.EndedAt, time.Now()).Sub(r.CreatedAt), 0)
	if d < time.Second {
		return d.Round(time.Millisecond)
	}
	return d.Round(time.Second)
}

func localTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

func filters(cmd *cli.Command, names ...string) url.Values {
	query := url.Values{}
	for _, name := range names {
		if cmd.IsSet(name) {
			query.Set(name, cmd.String(name))
		}
	}
	return query
}

func listRuns(ctx context.Context, cmd *cli.Command, a *api) error {
	limit := cmd.Int("limit")
	if limit < 1 || limit > maxListed {
		return fmt.Errorf("--limit: want a number from 1 to %d", maxListed)
	}
	query := filters(cmd, "thread", "user", "status")
	runs, more := []*run{}, true
	for more && len(runs) < limit {
		var page struct {
			Runs       []*run
			NextCursor string `json:"next_cursor"`
		}
		query.Set("limit", strconv.Itoa(min(limit-len(runs), maxPage)))
		if err := a.call(ctx, http.MethodGet, "/v1/runs?"+query.Encode(), nil, &page); err != nil {
			return err
		}
		runs, more = append(runs, page.Runs...), page.NextCursor != ""
		query.Set("cursor", page.NextCursor)
	}

	switch {
	case a.json:
		return printJSON(runs)
	case len(runs) == 0:
		note("No runs.")
		return nil
	case more:
		defer note("These are the newest %d; raise --limit for more.", limit)
	}
	rows := [][]string{{"ID", "STATUS", "EVENTS", "CREATED", "DURATION", "SOURCE", "THREAD", "USER"}}
	if runs[0].Tenant != "" {
		rows[0] = append(rows[0], "TENANT")
	}
	for _, r := range runs {
		rows = append(rows, []string{
			r.ID, r.outcome(), strconv.Itoa(r.Events), localTime(r.CreatedAt), r.duration().String(),
			cmp.Or(r.Backend, r.Task, "(pushed)"), cmp.Or(r.Thread, "-"), cmp.Or(r.User, "-"), r.Tenant,
		}[:len(rows[0])])
	}
	return printTable(rows)
}

func showRun(ctx context.Context, cmd *cli.Command, a *api) error {
	path, r := runPath(cmd.Args().First()), new(run)
	if err := a.call(ctx, http.MethodGet, path, nil, r); err != nil {
		return err
	}
	if a.json {
		return printJSON(r)
	}
	rows := [][]string{
		{"Run", r.ID}, {"Status", r.outcome()}, {"Error", r.Error}, {"Thread", r.Thread}, {"User", r.User},
		{"Backend", r.Backend}, {"Task", r.Task}, {"Retry of", r.RetryOf},
		{"Attempt", strconv.Itoa(r.Attempt)}, {"Events", strconv.Itoa(r.Events)}, {"Last event id", r.LastEventID},
		{"Created", localTime(r.CreatedAt)}, {"Started", localTime(r.StartedAt)}, {"Ended", localTime(r.EndedAt)},
		{"Duration", r.duration().String()},
	}
	if metadata := string(r.Metadata); metadata != "null" {
		rows = append(rows, []string{"Metadata", metadata})
	}
	if err := printTable(slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" })); err != nil {
		return err
	}
	return showTimeline(ctx, a, path)
}

func showTimeline(ctx context.Context, a *api, path string) error {
	var timeline struct {
		Entries []struct {
			Kind, ID, Producer, To, Reason string
			At                             time.Time
			Attempt, Events                int
		}
		Truncated bool
	}
	if err := a.call(ctx, http.MethodGet, path+"/timeline", nil, &timeline); err != nil {
		return err
	}
	rows := [][]string{{}, {"TIME", "ID", "ATTEMPT", "EVENTS", "STEP"}}
	for _, e := range timeline.Entries {
		step := e.Kind
		if e.To != "" {
			step += " to " + e.To
		}
		if e.Producer != "" {
			step += " by " + e.Producer
		}
		if e.Reason != "" {
			step += " (" + e.Reason + ")"
		}
		rows = append(rows, []string{localTime(e.At), e.ID, strconv.Itoa(e.Attempt), strconv.Itoa(e.Events), step})
	}
	if timeline.Truncated {
		defer note("The timeline is longer than this.")
	}
	return printTable(rows)
}

func cancelRun(ctx context.Context, cmd *cli.Command, a *api) error {
	r := new(run)
	switch err := a.call(ctx, http.MethodPost, runPath(cmd.Args().First())+"/cancel", nil, r); {
	case err != nil:
		return err
	case a.json:
		return printJSON(r)
	case r.CreatedAt.IsZero():
		return say("There is no run %s. If it starts within a minute, it will be cancelled.", r.ID)
	case r.Status != "cancelled":
		return say("Run %s had already ended: %s.", r.ID, r.outcome())
	}
	return say("Cancelled run %s.", r.ID)
}

func retryRun(ctx context.Context, cmd *cli.Command, a *api) error {
	body, r := map[string]string{}, new(run)
	if cmd.IsSet("id") {
		body["id"] = cmd.String("id")
	}
	if err := a.call(ctx, http.MethodPost, runPath(cmd.Args().First())+"/retry", body, r); err != nil {
		return err
	}
	if a.json {
		return printJSON(r)
	}
	return say("Run %s continues as run %s.", cmd.Args().First(), r.ID)
}

func deleteRun(ctx context.Context, cmd *cli.Command, a *api) error {
	id := cmd.Args().First()
	if err := a.call(ctx, http.MethodDelete, runPath(id), nil, nil); err != nil {
		return err
	}
	if a.json {
		return printJSON(map[string]any{"id": id, "deleted": true})
	}
	return say("Deleted run %s.", id)
}

func eraseRuns(ctx context.Context, cmd *cli.Command, a *api) error {
	query, total := filters(cmd, "thread", "user"), 0
	if len(query) == 0 {
		return errors.New("name whose runs to erase, with --user or --thread")
	}
	for more := true; more; {
		var reply struct {
			Deleted int
			More    bool
		}
		if err := a.call(ctx, http.MethodDelete, "/v1/runs?"+query.Encode(), nil, &reply); err != nil {
			return fmt.Errorf("%w (%d erased so far; the command can be repeated)", err, total)
		}
		total, more = total+reply.Deleted, reply.More
	}
	if a.json {
		return printJSON(map[string]int{"deleted": total})
	}
	return say("Erased %d run(s).", total)
}
