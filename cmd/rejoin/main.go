// Command rejoin serves resumable streams, and operates a deployment of them.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v3"
)

func main() {
	err := rootCommand().Run(untilSignal(), os.Args)
	switch {
	case err == nil:
	case errors.Is(err, context.Canceled):
		os.Exit(exitStatus(syscall.SIGINT))
	default:
		fmt.Fprintln(os.Stderr, "rejoin:", printable(err.Error()))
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
			doctorCommand(), backupCommand(), restoreCommand(),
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
