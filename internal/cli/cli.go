// Package cli holds the commands of the broadside program. A command reads its
// flags, calls one other package and prints the result.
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

// Command returns the tree of commands, from which the manual page is made too.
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
