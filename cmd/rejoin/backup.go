package main

import (
	"context"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/streams/admin"
)

const progressEvery = 2 * time.Second

func backupCommand() *cli.Command {
	return configured(config.Admin, &cli.Command{
		Name: "backup", ArgsUsage: "DIR", Usage: "copy every stream into a new directory",
	}, func(ctx context.Context, cmd *cli.Command, cfg *config.Config) error {
		conn, release, err := reachStore(cfg.NATS)
		if err != nil {
			return err
		}
		defer release()
		if err := admin.Backup(ctx, conn, cmd.Args().First(), showProgress()); err != nil {
			return err
		}
		secret := "--secret"
		if cfg.NATS.Embedded() {
			secret += ", or else " + filepath.Join(cfg.NATS.DataDir, secretFile)
		}
		return say("Backed up to %s. It does not hold the secret (%s): keep that too.", cmd.Args().First(), secret)
	})
}

// showProgress prints whole lines, which suit a log as well as a terminal: one
// for each stream, and more while a large one is being copied.
func showProgress() func(admin.Progress) {
	last := time.Now()
	return func(p admin.Progress) {
		switch {
		case p.Done:
			note("%2d/%d  %-19s done, %s", p.Number, p.Of, p.Stream, humanize.IBytes(uint64(max(p.ArchiveBytes, 0))))
		case time.Since(last) >= progressEvery:
			note("%2d/%d  %-19s %.0f%%", p.Number, p.Of, p.Stream, 100*p.Share)
		default:
			return
		}
		last = time.Now()
	}
}
