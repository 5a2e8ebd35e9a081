package main

import (
	"context"
	"fmt"

	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/streams/admin"
)

func doctorCommand() *cli.Command {
	return configured(config.Admin, &cli.Command{
		Name:  "doctor",
		Usage: "check NATS, the streams and the queues, and say what to do",
		Flags: []cli.Flag{jsonFlag()},
	}, func(ctx context.Context, cmd *cli.Command, cfg *config.Config) error {
		conn, release, err := reachStore(cfg.NATS)
		if err != nil {
			return err
		}
		defer release()

		findings := append(admin.Doctor(ctx, conn), checkDisk(ctx, cfg.NATS, conn)...)
		var rows [][]string
		failures := 0
		for _, f := range findings {
			rows = append(rows, []string{string(f.Level), f.Check, f.Detail})
			if f.Advice != "" {
				rows = append(rows, []string{"", "", "-> " + f.Advice})
			}
			if f.Level == admin.Failure {
				failures++
			}
		}
		if cmd.Bool("json") {
			err = printJSON(findings)
		} else {
			err = printTable(rows)
		}
		if failures > 0 {
			return fmt.Errorf("%d of %d checks failed", failures, len(findings))
		}
		return err
	})
}
