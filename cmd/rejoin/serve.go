package main

import (
	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
)

func serveCommand() *cli.Command {
	return configured(config.Serve, &cli.Command{
		Name:  "serve",
		Usage: "run a gateway, a producer and, unless --nats is given, a NATS server",
	}, role{gateway: true, producer: true}.run)
}
