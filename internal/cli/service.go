package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"syscall"

	"github.com/spf13/cobra"

	"broadside/internal/cli/command"
	"broadside/internal/config"
	"broadside/internal/config/bootconfig"
	"broadside/internal/radio/netmgr"
)

// serviceCommand has the steps that the systemd units run as root. They change
// with the units, and so are hidden.
func serviceCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "service", Short: "Steps of the systemd units", Hidden: true}
	cmd.AddCommand(
		&cobra.Command{
			Use: "prepare", Short: "Pick up the boot partition's file and claim the card; fail if there is no configuration",
			Args: cobra.NoArgs, RunE: prepareService,
		},
		&cobra.Command{
			Use: "reload PID", Short: "Pick up the boot partition's file and signal the daemon; fail if there is a mistake",
			Args: oneArgument("the daemon's process id"), RunE: reloadService,
		},
		&cobra.Command{
			Use: "release", Short: "Hand the card back", Args: cobra.NoArgs,
			RunE: func(cmd *cobra.Command, _ []string) error { return claimOnly(cmd, "") },
		},
		&cobra.Command{
			Use: "dhcpcd INTERFACE", Short: "Make dhcpcd let go of a card again", Args: oneArgument("the interface"),
			RunE: func(_ *cobra.Command, args []string) error { return netmgr.FromDhcpcd(args[0]) },
		},
		stickCommand(),
	)
	return cmd
}

// prepareService fails only if the daemon should not be started. What else goes
// wrong here is no reason to leave a car without its files.
func prepareService(cmd *cobra.Command, _ []string) error {
	choice := bootconfig.System().Choose()
	warn(cmd, choice.Mistakes)
	warn(cmd, pickUp(cmd, choice))
	cfg, err := config.Load(choice.Path())
	card := ""
	if err == nil && cfg.Radio.Mode != config.ModeNone {
		card = cfg.Radio.Interface
	}
	warn(cmd, claimOnly(cmd, card))
	if errors.Is(err, fs.ErrNotExist) && choice.Mistakes != nil {
		return errors.New("there is no configuration to run with\nMend the one on the boot partition, and start the service")
	} else if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no configuration to run with\n"+
			"Copy %s to %s or to the boot partition, fill it in, and start the service", config.ExamplePath, config.DefaultPath)
	}
	// The daemon fails on any other error, which shows as a failed start.
	return nil
}

// reloadService signals the daemon even about a bad file, so that its health tells too.
func reloadService(cmd *cobra.Command, args []string) error {
	pid, err := strconv.Atoi(args[0])
	if err != nil || pid <= 0 {
		return command.UsageError("%q is not a process id", args[0])
	}
	places := bootconfig.System()
	choice := places.Choose()
	if choice.Path() != places.Path() {
		return errors.Join(choice.Mistakes, errors.New("a configuration has come to or gone from the boot partition\nRun `systemctl restart broadside`"))
	}
	if err := pickUp(cmd, choice); err != nil {
		return err
	}
	daemon, err := os.FindProcess(pid)
	if err != nil {
		return err
	}
	_, err = config.Load(choice.Path())
	return errors.Join(choice.Mistakes, err, daemon.Signal(syscall.SIGHUP))
}

func pickUp(cmd *cobra.Command, choice *bootconfig.Choice) error {
	warn(cmd, choice.Record())
	return choice.Apply()
}

func claimOnly(cmd *cobra.Command, card string) error {
	return netmgr.Claim(cmd.Context(), card, func(news string) { cmd.PrintErrln(news) })
}

func warn(cmd *cobra.Command, err error) {
	if err != nil {
		cmd.PrintErrln("broadside:", err)
	}
}
