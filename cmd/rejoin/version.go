package main

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/streams"
)

// version is set for releases with -ldflags "-X main.version=v1.2.3".
var version string

func versionCommand() *cli.Command {
	return &cli.Command{
		Name:  "version",
		Usage: "print the version and the storage format",
		Action: func(context.Context, *cli.Command) error {
			_, err := fmt.Printf("rejoin %s (storage format %d, %s, %s/%s)\n",
				buildVersion(), streams.FormatVersion, runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		},
	}
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "dev"
}
