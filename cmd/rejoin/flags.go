package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
)

// action is a command's work, given its checked settings.
type action func(ctx context.Context, cmd *cli.Command, cfg *config.Config) error

// configured gives cmd the flags of its kind, and runs act once the settings
// are loaded and the arguments match cmd.ArgsUsage.
func configured(kind config.Command, cmd *cli.Command, act action) *cli.Command {
	for _, f := range config.Flags(kind) {
		cmd.Flags = append(cmd.Flags, cliFlag(f))
	}
	cmd.Action = func(ctx context.Context, cmd *cli.Command) error {
		if err := checkArguments(cmd); err != nil {
			return err
		}
		cfg, err := load(kind, cmd)
		if err != nil {
			return err
		}
		return act(ctx, cmd, cfg)
	}
	return cmd
}

func load(kind config.Command, cmd *cli.Command) (*config.Config, error) {
	return config.Load(kind, givenFlags(cmd, config.Flags(kind)), os.Environ())
}

// cliFlag keeps values as text: config parses them, the same way for every source.
func cliFlag(f config.Flag) cli.Flag {
	if f.Placeholder == "" {
		return &cli.BoolFlag{Name: f.Name, Category: f.Group, Usage: f.Usage, Hidden: f.Ignored, HideDefault: true}
	}
	isPath := f.Placeholder == "FILE" || f.Placeholder == "DIR"
	return &valueFlag{&cli.StringSliceFlag{Name: f.Name, Category: f.Group, Usage: f.Usage, Hidden: f.Ignored, TakesFile: isPath}, f}
}

// valueFlag collects every value given, and writes its own line of help.
type valueFlag struct {
	*cli.StringSliceFlag
	setting config.Flag
}

func (f *valueFlag) String() string {
	line := fmt.Sprintf("--%s %s\t%s", f.Name, f.setting.Placeholder, f.Usage)
	switch {
	case f.setting.Repeatable:
		return line + " (repeatable)"
	case f.setting.Default != "":
		return fmt.Sprintf("%s (default: %s)", line, f.setting.Default)
	}
	return line
}

func givenFlags(cmd *cli.Command, flags []config.Flag) map[string][]string {
	given := map[string][]string{}
	for _, f := range flags {
		switch {
		case !cmd.IsSet(f.Name):
		case f.Placeholder == "":
			given[f.Name] = []string{strconv.FormatBool(cmd.Bool(f.Name))}
		default:
			given[f.Name] = cmd.StringSlice(f.Name)
		}
	}
	return given
}

// checkArguments does not repeat a stray argument: it may be half of a secret.
func checkArguments(cmd *cli.Command) error {
	wanted := len(strings.Fields(cmd.ArgsUsage))
	switch {
	case wanted == 0 && cmd.NArg() > 0:
		return fmt.Errorf("%s takes only flags, but got %d other argument(s); repeat a flag for each value, and write a switch as --demo or --demo=false", cmd.Name, cmd.NArg())
	case cmd.NArg() != wanted || wanted > 0 && cmd.Args().First() == "":
		return fmt.Errorf("usage: %s [flags] %s", cmd.FullName(), cmd.ArgsUsage)
	}
	return nil
}

// needSubcommand is the action of a command that only groups others.
func needSubcommand(_ context.Context, cmd *cli.Command) error {
	if cmd.NArg() > 0 {
		return fmt.Errorf("unknown command %q; `%s --help` lists them", cmd.Args().First(), cmd.FullName())
	}
	if cmd == cmd.Root() {
		return cli.ShowRootCommandHelp(cmd)
	}
	return cli.ShowSubcommandHelp(cmd)
}

// usageError keeps a mistake from being buried under the whole help text.
func usageError(_ context.Context, cmd *cli.Command, err error, _ bool) error {
	if name, ok := strings.CutPrefix(err.Error(), "flag provided but not defined: -"); ok {
		err = fmt.Errorf("unknown flag --%s", name)
		if near := cli.SuggestFlag(cmd.VisibleFlags(), name, true); near != "" {
			err = fmt.Errorf("%w (the nearest is %s)", err, near)
		}
	}
	return fmt.Errorf("%w; see `%s --help`", err, cmd.FullName())
}
