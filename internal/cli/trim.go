package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"broadside/internal/base/period"
	"broadside/internal/cli/command"
	"broadside/internal/content/repo"
)

type trimFlags struct {
	repo, grace string
	options     repo.TrimOptions
}

func trimCommand() *cobra.Command {
	var f trimFlags
	cmd := &cobra.Command{
		Use:   "trim --repo REPO [PROVIDER...]",
		Short: "Drop old versions from a repository",
		Long: "Delete the content of versions that were replaced or withdrawn longer ago than the grace\n" +
			"period, which lets downloads in progress finish. It needs no key, and changes nothing on devices.",
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.repo, "repo", "", "the repository's `folder`")
	flags.StringVar(&f.grace, "grace", "7d", "keep what stopped being current within this `time`, such as 12h or 0")
	flags.IntVar(&f.options.Keep, "keep", 0, "keep the last `N` earlier versions of each file, however old")
	flags.BoolVar(&f.options.DryRun, "dry-run", false, "say what would be dropped, and change nothing")
	return cmd
}

func (f *trimFlags) run(cmd *cobra.Command, providers []string) (err error) {
	if f.options.Grace, err = period.Parse(f.grace); err != nil {
		return command.UsageError("--grace %w", err)
	}
	if f.options.Keep < 0 {
		return command.UsageError("--keep must be 0 or more")
	}
	if err := requireFlags(cmd, "repo"); err != nil {
		return err
	}
	f.options.Waiting = func() { cmd.PrintErrln(waitingForLock) }
	reports, err := repo.Trim(cmd.Context(), f.repo, providers, f.options)
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted; the repository is intact")
	}
	for _, report := range reports {
		err = errors.Join(err, report.Print(cmd.OutOrStdout()))
	}
	return err
}
