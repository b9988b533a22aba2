package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"broadside/internal/config"
	"broadside/internal/config/bootconfig"
)

func configCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "config", Short: "Work with the configuration file"}
	cmd.AddCommand(&cobra.Command{
		Use:   "check",
		Short: "Print the effective configuration, or what is wrong and on which line",
		Long:  "Read only the file. `broadside doctor` also looks at the WiFi card and the store.",
		Args:  cobra.NoArgs,
		RunE: withConfig(func(cmd *cobra.Command, cfg *config.Config, _ []string) error {
			if configPath(cmd) == bootconfig.System().CopyPath {
				fmt.Fprintf(cmd.OutOrStdout(), "# From the boot partition, as of the service's last start or reload. %s is not read.\n", config.DefaultPath)
			}
			_, err := fmt.Fprint(cmd.OutOrStdout(), cfg)
			return err
		}),
	})
	return cmd
}
