package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"broadside/internal/base/text"
	"broadside/internal/cli/command"
	"broadside/internal/config"
	"broadside/internal/content/pattern"
	"broadside/internal/daemon"
	"broadside/internal/status"
)

const patternHelp = "A pattern is a provider, a folder, a file or a glob such as 'fuel/*.gpx'; '*' is\n" +
	"everything. Put a glob in quotes. It works whether or not the daemon runs."

func subscribeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "subscribe PATTERN",
		Short: "Want more files, from now on and after restarts",
		Long:  "Add a subscription beside those in the configuration file.\n\n" + patternHelp,
		Args:  onePattern,
		RunE: withPattern(func(cmd *cobra.Command, cfg *config.Config, p pattern.Pattern) error {
			change, err := newClient(cfg).Subscribe(cmd.Context(), p)
			if errors.Is(err, status.ErrNoDaemon) {
				change, err = withStore(cmd, cfg, func(l *daemon.LocalStore) (status.Change, error) { return l.Subscribe(p) })
			}
			if err != nil {
				return err
			}
			message := "Subscribed to %s. Its files come from the next peer or import that has them.\n"
			if !change.Changed {
				message = "Already subscribed to %s.\n"
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), message, text.Safe(p.String()))
			return err
		}),
	}
}

func unsubscribeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "unsubscribe PATTERN",
		Short: "End a subscription, and delete the files that nothing else wants",
		Long: "End a subscription that `subscribe` made, and delete the files under it that no other\n" +
			"subscription wants. For one that has been taken out of the configuration file, it only\n" +
			"deletes the files.\n\n" + patternHelp,
		Args: onePattern,
		RunE: withPattern(func(cmd *cobra.Command, cfg *config.Config, p pattern.Pattern) error {
			change, err := newClient(cfg).Unsubscribe(cmd.Context(), p)
			if errors.Is(err, status.ErrNoDaemon) {
				change, err = withStore(cmd, cfg, func(l *daemon.LocalStore) (status.Change, error) { return l.Unsubscribe(p) })
			}
			if err != nil {
				return err
			}
			if change.Changed {
				fmt.Fprintf(cmd.OutOrStdout(), "Unsubscribed from %s. ", text.Safe(p.String()))
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Removed %s (%s) that nothing else wants.\n",
				text.Count(change.FilesRemoved, "file"), text.Bytes(change.BytesFreed))
			return err
		}),
	}
}

func onePattern(_ *cobra.Command, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("give one pattern, not %d; put a glob in quotes, or the shell expands it", len(args))
	}
	return nil
}

func withPattern(run func(*cobra.Command, *config.Config, pattern.Pattern) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		pattern, err := pattern.Parse(args[0])
		if err != nil {
			return command.UsageError("%w", err)
		}
		return withSocket(func(cmd *cobra.Command, cfg *config.Config) error { return run(cmd, cfg, pattern) })(cmd, args)
	}
}
