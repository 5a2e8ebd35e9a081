package main

import (
	"context"
	"net/http"

	"github.com/urfave/cli/v3"
)

func tokenCommand() *cli.Command {
	return apiCommand(&cli.Command{
		Name: "token", ArgsUsage: "RUN", Usage: "print an expiring token that can only read this run",
	}, func(ctx context.Context, cmd *cli.Command, a *api) error {
		var reply struct {
			Token     string `json:"read_token"`
			ExpiresAt string `json:"expires_at"`
		}
		if err := a.call(ctx, http.MethodPost, runPath(cmd.Args().First())+"/token", nil, &reply); err != nil {
			return err
		}
		if a.json {
			return printJSON(reply)
		}
		return say("%s", reply.Token)
	})
}
