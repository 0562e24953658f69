package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/config"
)

const (
	restoreUsage = "qmesh-broker restore BACKUP [--config FILE] [--force]"
	// packagedConfig is where a restore looks for the state folder, unless it is told another config.
	packagedConfig = "/etc/qmesh/broker.yaml"
)

// restoreCommand runs "restore" if the arguments ask for it, and returns the exit status.
func restoreCommand(args []string) (status int, ran bool) {
	if !slices.Contains(args, "restore") {
		return 0, false
	}
	source := config.Source{EnvPrefix: program.EnvPrefix}
	flags := pflag.NewFlagSet("restore", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&source.File, "config", "", "")
	force := flags.Bool("force", false, "")
	switch err := flags.Parse(args); {
	case errors.Is(err, pflag.ErrHelp):
		fmt.Printf("Makes a backup the state of a stopped broker. --force replaces existing state.\n\nUsage:\n  %s\n", restoreUsage)
		return 0, true
	case err == nil && flags.Arg(0) != "restore":
		return 0, false
	case err != nil || flags.NArg() != 2:
		fmt.Fprintln(os.Stderr, "usage:", restoreUsage)
		return 2, true
	}
	if _, err := os.Stat(packagedConfig); err == nil && source.File == "" {
		source.File = packagedConfig
	}
	if err := restore(source, flags.Arg(1), *force); err != nil {
		fmt.Fprintf(os.Stderr, "qmesh-broker: nothing was restored: %v\n", err)
		if errors.Is(err, fs.ErrExist) {
			fmt.Fprintln(os.Stderr, "hint: to replace that state, add --force")
		}
		return 1, true
	}
	return 0, true
}

func restore(source config.Source, path string, force bool) error {
	settings, err := program.Load(source)
	if err != nil {
		return err
	}
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return err
		}
		defer file.Close()
	}
	done, err := broker.Restore(context.Background(), settings.Own, file, force)
	if err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "Restored the backup of %[1]s. Every session, invite, auth token and temporary authorization is void.\n"+
		"warning: machines, tokens, operators and API keys that were revoked after %[1]s work again. Repeat those revocations,\n"+
		"and every later change of roles or of who may read a secret.\n", done.Taken.UTC().Format(time.RFC3339))
	if done.ApproveOff > 0 {
		fmt.Fprintf(os.Stderr, "approve is switched off for every provisioning token that had it (%d), so their machines now wait for approval.\n"+
			"See them with: qmesh admin token list\n", done.ApproveOff)
	}
	if done.Replaced != "" {
		fmt.Fprintln(os.Stderr, "The state from before is kept as", done.Replaced)
	}
	return nil
}
