// Package cli holds the commands of the broadside program. Each command reads its flags, calls
// another package to do the work, and prints the result. No sync, storage or protocol logic
// belongs here. This is also where the optional modes are connected to the daemon.
package cli

import (
	"io"

	"github.com/spf13/cobra"

	"broadside/internal/cli/command"
	"broadside/internal/config/bootconfig"
)

// Main runs the command in args and returns the exit status.
func Main(args []string, stdout, stderr io.Writer) int {
	return command.Run(Command(), args, stdout, stderr)
}

// Command returns the root of the tree of commands. The manual page is generated from it too.
func Command() *cobra.Command {
	root := &cobra.Command{
		Use:   "broadside",
		Short: "Keep signed files up to date between passing vehicles, with no network",
	}
	root.PersistentFlags().String(configFlag, bootconfig.System().Path(), "the device's configuration `file`")
	root.AddCommand(
		caCommand(),
		publishCommand(),
		trimCommand(),
		importCommand(),
		runCommand(),
		statusCommand(),
		filesCommand(),
		peersCommand(),
		subscribeCommand(),
		unsubscribeCommand(),
		verifyCommand(),
		calCommand(),
		erraCommand(),
		ndnCommand(),
		webshareCommand(),
		configCommand(),
		doctorCommand(),
		demoCommand(),
		versionCommand(),
		serviceCommand(),
	)
	return root
}
