package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/nats-io/nats.go"
	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/internal/auth"
	"github.com/rejoin-stream/rejoin/internal/webhook"
	"github.com/rejoin-stream/rejoin/internal/wire"
)

func checkCommand() *cli.Command {
	cmd := configured(config.Serve, &cli.Command{
		Name: "check", Usage: "check a server's settings, and start and change nothing",
		Flags: []cli.Flag{&cli.StringFlag{Name: "role", Value: "serve", Usage: "check them for this `COMMAND`: serve, gateway or producer"}},
	}, nil)
	cmd.Action = func(ctx context.Context, cmd *cli.Command) error {
		r, known := map[string]role{"serve": {true, true}, "gateway": {gateway: true}, "producer": {producer: true}}[cmd.String("role")]
		if !known {
			return errors.New("--role: want serve, gateway or producer")
		}
		cfg, err := load(r.kind(), cmd)
		if err = cmp.Or(checkArguments(cmd), err); err != nil {
			return err
		}
		if err := checkSettings(cfg); err != nil {
			return err
		}
		credentials := authOptions(cfg, []string{"not used"})
		if _, err := auth.New(ctx, credentials); err != nil { // this fetches the key set
			return err
		}
		for _, warning := range cfg.Warnings() {
			note("warning: %s", warning)
		}
		return say("The settings are good for `rejoin %s`. `rejoin doctor` checks NATS.", cmd.String("role"))
	}
	return cmd
}

// checkSettings finds what is wrong without NATS, for which a server might wait for ever.
func checkSettings(cfg *config.Config) error {
	for _, b := range cfg.Backends {
		if _, err := wire.ParseDialect(b.Dialect); err != nil {
			return fmt.Errorf("backend %q: %w", b.Name, err)
		}
	}
	if size := cfg.Store.MaxSize; size < 1<<20 {
		return fmt.Errorf("--max-store is %d bytes and the least is 1MiB; write a unit, as in 10GiB", size)
	}
	credentials := authOptions(cfg, []string{"not used"})
	credentials.JWKSURL = ""
	_, err := auth.New(context.Background(), credentials)
	if err == nil {
		_, err = loadCertificate(cfg.HTTP, nil)
	}
	if err == nil && cfg.Webhook != "" {
		err = webhook.CheckSecret(cfg.WebhookSecret)
	}
	if err != nil || cfg.NATS.Embedded() {
		return err
	}
	// Dialling reads the URLs, the context and the files, and this dialer opens nothing.
	if _, err := connection(cfg.NATS).Dial(nats.SkipHostLookup(), nats.SetCustomDialer(noDialer{})); !errors.Is(err, errNotDialled) {
		return err
	}
	return nil
}

var errNotDialled = errors.New("not dialled")

type noDialer struct{}

func (noDialer) Dial(string, string) (net.Conn, error) { return nil, errNotDialled }
