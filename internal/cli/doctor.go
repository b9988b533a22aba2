package cli

import "github.com/spf13/cobra"

func doctorCommand() *cobra.Command {
	return &cobra.Command{Use: "doctor", Short: "Say why this machine or card will not sync, and what to do"}
}
