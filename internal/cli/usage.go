package cli

import (
	"strings"

	"github.com/spf13/cobra"

	"broadside/internal/cli/command"
)

// requireFlags returns a usage error if any of the flags is missing or empty. cobra's own
// required flags accept an empty value, which is what an unset shell variable gives.
func requireFlags(cmd *cobra.Command, flags ...string) error {
	var missing []string
	for _, name := range flags {
		if cmd.Flag(name).Value.String() == "" {
			missing = append(missing, "--"+name)
		}
	}
	if len(missing) > 0 {
		return command.UsageError("%s must be given", strings.Join(missing, " and "))
	}
	return nil
}

func oneArgument(what string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) != 1 {
			return command.UsageError("expected one argument, %s, and got %d", what, len(args))
		}
		return nil
	}
}
