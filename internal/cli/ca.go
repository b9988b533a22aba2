package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"broadside/certs"
	"broadside/internal/base/text"
	"broadside/internal/cli/command"
	"broadside/internal/content/repo"
)

func caCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ca",
		Short: "Manage the offline authority that devices trust",
	}
	cmd.AddCommand(caInitCommand(), caIssueCommand(), caRevokeCommand())
	return cmd
}

func caInitCommand() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use:   "init --dir CA",
		Short: "Make a CA, and print the line that devices are to trust",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := requireFlags(cmd, "dir"); err != nil {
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
			if err := requireFlags(cmd, "dir", "out"); err != nil {
				return err
			}
			if err := certs.CheckProviderName(args[0]); err != nil {
				return command.UsageError("%w", err)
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

func caRevokeCommand() *cobra.Command {
	var dir, repoDir string
	cmd := &cobra.Command{
		Use:   "revoke --dir CA --repo REPO PROVIDER",
		Short: "Revoke every key that a provider has been issued so far",
		Args:  oneArgument("the provider's name"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := requireFlags(cmd, "dir", "repo"); err != nil {
				return err
			}
			if err := certs.CheckProviderName(args[0]); err != nil {
				return command.UsageError("%w", err)
			}
			done, err := repo.Revoke(cmd.Context(), dir, repoDir, args[0], func() { cmd.PrintErrln(waitingForLock) })
			if err != nil {
				return err
			}
			return printRevocation(cmd, args[0], repoDir, done)
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "the CA's `folder`")
	cmd.Flags().StringVar(&repoDir, "repo", "", "the `folder` of the repository that is to carry the revocation")
	return cmd
}

func printRevocation(cmd *cobra.Command, provider, repoDir string, done repo.Revocation) error {
	if done.Unlisted {
		cmd.PrintErrf("%s had nothing of provider %s: check that it is the repository that devices import.\n", text.Safe(repoDir), provider)
	}
	if done.SetAside != "" {
		cmd.PrintErrf("The provider's manifest was damaged, and is now %s.\n", text.Safe(done.SetAside))
	}
	cmd.PrintErrln("Import the repository on one device, and the radio tells the rest. To go on, use 'broadside ca issue' and publish with the new key.")
	keys, verb := "Key 1", "is"
	if done.KeySerial > 1 {
		keys, verb = fmt.Sprintf("Keys 1 to %d", done.KeySerial), "are"
	}
	if done.Already {
		verb += " already"
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s of provider %s %s revoked in %s\n", keys, provider, verb, text.Safe(repoDir))
	return err
}
