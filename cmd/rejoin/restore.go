package main

import (
	"context"

	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/streams/admin"
	"github.com/rejoin-stream/rejoin/streams/embedded"
)

func restoreCommand() *cli.Command {
	return configured(config.Admin, &cli.Command{
		Name: "restore", ArgsUsage: "DIR", Usage: "load a backup into an empty NATS or data directory",
	}, func(ctx context.Context, cmd *cli.Command, cfg *config.Config) error {
		conn := connection(cfg.NATS)
		if cfg.NATS.Embedded() {
			// This fails while a serve has the directory, as it should.
			server, err := embedded.Start(embedded.Options{Dir: cfg.NATS.DataDir})
			if err != nil {
				return err
			}
			defer server.Close()
			conn.URL = server.URL()
		}
		opts := admin.RestoreOptions{Replicas: cfg.Store.Replicas, Retention: given(cfg, "retention", cfg.Store.Retention)}
		if err := admin.Restore(ctx, conn, cmd.Args().First(), opts, showProgress()); err != nil {
			return err
		}
		return say("Restored %s. Start rejoin with the secret that it had before.", cmd.Args().First())
	})
}
