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

// serviceCommand holds the steps that the systemd units run as root. They are hidden, because
// they may change whenever the units do.
func serviceCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "service", Short: "Steps of the systemd units", Hidden: true}
	cmd.AddCommand(
		&cobra.Command{
			Use: "prepare", Short: "Pick up the boot partition's file and claim the WiFi card; fail if there is no configuration",
			Args: cobra.NoArgs, RunE: prepareService,
		},
		&cobra.Command{
			Use: "reload PID", Short: "Pick up the boot partition's file and signal the daemon; fail if there is a mistake",
			Args: oneArgument("the daemon's process id"), RunE: reloadService,
		},
		&cobra.Command{
			Use: "release", Short: "Hand the WiFi card back", Args: cobra.NoArgs,
			RunE: func(cmd *cobra.Command, _ []string) error { return claimCard(cmd, "") },
		},
		&cobra.Command{
			Use: "dhcpcd INTERFACE", Short: "Make dhcpcd let go of a WiFi card again", Args: oneArgument("the interface"),
			RunE: func(_ *cobra.Command, args []string) error { return netmgr.FromDhcpcd(args[0]) },
		},
		stickCommand(),
	)
	return cmd
}

// prepareService applies the boot partition's configuration, and claims the WiFi card. It
// fails only if the daemon should not be started. It prints any other problem as a warning,
// because the car should still get its files.
func prepareService(cmd *cobra.Command, _ []string) error {
	choice := bootconfig.System().Choose()
	printWarning(cmd, choice.Mistakes)
	printWarning(cmd, applyBootConfig(cmd, choice))
	cfg, err := config.Load(choice.Path())
	card := ""
	if err == nil && cfg.Radio.Mode != config.ModeNone {
		card = cfg.Radio.Interface
	}
	printWarning(cmd, claimCard(cmd, card))
	if errors.Is(err, fs.ErrNotExist) && choice.Mistakes != nil {
		return errors.New("there is no configuration to run with\nCorrect the one on the boot partition, and start the service")
	} else if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no configuration to run with\n"+
			"Copy %s to %s or to the boot partition, fill it in, and start the service", config.ExamplePath, config.DefaultPath)
	}
	// Any other error is left for the daemon to report, so that systemd shows a failed start.
	return nil
}

// reloadService applies the boot partition's configuration, and sends SIGHUP to the daemon. It
// sends the signal even if the file is invalid, so that the daemon's health shows the error
// too.
func reloadService(cmd *cobra.Command, args []string) error {
	pid, err := strconv.Atoi(args[0])
	if err != nil || pid <= 0 {
		return command.UsageError("%q is not a process id", args[0])
	}
	locations := bootconfig.System()
	choice := locations.Choose()
	if choice.Path() != locations.Path() {
		return errors.Join(choice.Mistakes, errors.New("a configuration has come to or gone from the boot partition\nRun `systemctl restart broadside`"))
	}
	if err := applyBootConfig(cmd, choice); err != nil {
		return err
	}
	daemon, err := os.FindProcess(pid)
	if err != nil {
		return err
	}
	_, err = config.Load(choice.Path())
	return errors.Join(choice.Mistakes, err, daemon.Signal(syscall.SIGHUP))
}

func applyBootConfig(cmd *cobra.Command, choice *bootconfig.Choice) error {
	printWarning(cmd, choice.WriteReport())
	return choice.Apply()
}

// claimCard takes a WiFi card from the network managers, and gives back any card that was claimed
// before. With an empty name, it only gives back.
func claimCard(cmd *cobra.Command, card string) error {
	return netmgr.Claim(cmd.Context(), card, func(message string) { cmd.PrintErrln(message) })
}

func printWarning(cmd *cobra.Command, err error) {
	if err != nil {
		cmd.PrintErrln("broadside:", err)
	}
}
