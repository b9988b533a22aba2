package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"broadside/certs"
	"broadside/internal/repo"
	"broadside/internal/text"
)

func caCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ca",
		Short: "Manage the offline authority that devices trust",
	}
	cmd.AddCommand(caInitCommand(), caIssueCommand())
	return cmd
}

func caInitCommand() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use:   "init --dir CA",
		Short: "Make a CA, and print the line that devices are to trust",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := requirePaths(cmd, "dir"); err != nil {
				return err
			}
			authority, err := repo.InitCA(dir)
			if err != nil {
				return err
			}
			cmd.PrintErrf("The CA is in %s. Back it up, and keep ca.key offline.\n"+
				"Put this line, which is also in ca.pub, under 'trust' on each device:\n", text.Safe(dir))
			_, err = fmt.Fprintln(cmd.OutOrStdout(), authority)
			return err
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "the `folder` for ca.key and ca.pub")
	return cmd
}

func caIssueCommand() *cobra.Command {
	var dir, out string
	cmd := &cobra.Command{
		Use:   "issue --dir CA --out KEYFILE PROVIDER",
		Short: "Make a provider's key, or replace it",
		Args:  oneArgument("the provider's name"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := requirePaths(cmd, "dir", "out"); err != nil {
				return err
			}
			if err := certs.CheckProviderName(args[0]); err != nil {
				return usageError("%w", err)
			}
			signer, err := repo.Issue(dir, args[0], out)
			if err != nil {
				return err
			}
			serial := signer.Provider().KeySerial
			if serial > 1 {
				cmd.PrintErrln("Publish with the new key: devices refuse the earlier ones once they hear of it.")
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Key %d of provider %s is in %s\n", serial, args[0], text.Safe(out))
			return err
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "the CA's `folder`")
	cmd.Flags().StringVar(&out, "out", "", "the key `file` to write")
	return cmd
}

// requirePaths also refuses an empty value, as an unset shell variable gives,
// which cobra's required flags let through.
func requirePaths(cmd *cobra.Command, flags ...string) error {
	var missing []string
	for _, name := range flags {
		if cmd.Flag(name).Value.String() == "" {
			missing = append(missing, "--"+name)
		}
	}
	if len(missing) > 0 {
		return usageError("%s must be given", strings.Join(missing, " and "))
	}
	return nil
}

func oneArgument(what string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) != 1 {
			return usageError("expected one argument, %s, and got %d", what, len(args))
		}
		return nil
	}
}
