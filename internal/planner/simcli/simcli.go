// Package simcli implements the commands of the broadside-sim program. It only parses flags and
// writes output. It never contacts a daemon or opens a store.
package simcli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"broadside/internal/cli/command"
	"broadside/internal/version"
)

// Main runs the command in args and returns the exit status.
func Main(args []string, stdout, stderr io.Writer) int {
	root := &cobra.Command{Use: "broadside-sim", Short: "Find how fast an update would spread through a fleet, and how many seeds it needs"}
	root.AddCommand(runCommand(), planCommand(), &cobra.Command{
		Use: "version", Short: "Print the version", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "broadside-sim", version.String())
			return err
		},
	})
	return command.Run(root, args, stdout, stderr)
}
