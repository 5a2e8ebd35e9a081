// Command rejoin serves resumable streams, and operates a deployment of them.
package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/urfave/cli/v3"
)

func main() {
	ctx := untilSignal()
	switch err := rootCommand().Run(ctx, os.Args); {
	case err == nil:
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		note("rejoin: %s", strings.Replace(err.Error(), context.Canceled.Error(), "interrupted", 1))
		os.Exit(exitStatus(syscall.SIGINT))
	default:
		note("rejoin: %s", err)
		os.Exit(1)
	}
}

func rootCommand() *cli.Command {
	root := &cli.Command{
		Name:    "rejoin",
		Usage:   "resumable streams for AI responses, on NATS JetStream",
		Version: buildVersion(),
		Description: "Try it with `rejoin serve --demo`. A setting can be a flag, a REJOIN_* environment\n" +
			"variable or a key in the --config file; the first of those wins.",
		Commands: []*cli.Command{
			serveCommand(), gatewayCommand(), producerCommand(),
			runsCommand(), tokenCommand(),
			checkCommand(), doctorCommand(), backupCommand(), restoreCommand(),
			versionCommand(),
		},
		Action:                needSubcommand,
		EnableShellCompletion: true,
		ConfigureShellCompletionCommand: func(completion *cli.Command) {
			completion.Hidden = false
			completion.Usage = "print a completion script for bash, zsh, fish or pwsh"
		},
		ExitErrHandler: func(context.Context, *cli.Command, error) {}, // main reports errors.
	}
	_ = root.Walk(func(cmd *cli.Command) error {
		cmd.OnUsageError = usageError
		cmd.DisableSliceFlagSeparator = true
		cmd.HideHelpCommand = cmd != root // A run may be named "help".
		return nil
	})
	return root
}

// untilSignal ends its context at the first SIGINT or SIGTERM, which asks for a
// clean stop. The second ends the process.
func untilSignal() context.Context {
	ctx, stop := context.WithCancel(context.Background())
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-signals
		stop()
		number, _ := (<-signals).(syscall.Signal)
		os.Exit(exitStatus(number))
	}()
	return ctx
}

// exitStatus is the shell's way of saying that a signal ended a command.
func exitStatus(sig syscall.Signal) int { return 128 + int(sig) }
