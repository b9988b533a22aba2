package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"broadside/internal/cli/command"
	"broadside/internal/cli/screen"
	"broadside/internal/content/repo"
)

const waitingForLock = "Waiting for another publisher to finish with the repository."

type publishFlags struct {
	key, repo string
	priority  int
	options   repo.Options
}

func publishCommand() *cobra.Command {
	var f publishFlags
	cmd := &cobra.Command{
		Use:   "publish --key KEYFILE --repo REPO FOLDER",
		Short: "Sign what has changed in a folder, and put it in a repository",
		Args:  oneArgument("the folder to publish"),
		RunE:  func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0]) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.key, "key", "", "the provider's key `file`, from 'ca issue'")
	flags.StringVar(&f.repo, "repo", "", "the repository's `folder`, made if need be")
	flags.IntVar(&f.priority, "priority", 0, "give every file in FOLDER priority `N`, 0 to 254, higher first; without it each keeps its own")
	flags.StringArrayVar(&f.options.Exclude, "exclude", nil, "leave out what matches `pattern`, such as '*.tmp'; may be repeated")
	flags.BoolVar(&f.options.Prune, "prune", false, "withdraw files that have left FOLDER from every device")
	flags.BoolVar(&f.options.Force, "force", false, "let --prune withdraw most of the files")
	return cmd
}

func (f *publishFlags) run(cmd *cobra.Command, folder string) error {
	if err := f.check(cmd); err != nil {
		return err
	}
	signer, err := repo.LoadSigner(f.key)
	if err != nil {
		return err
	}
	if cmd.Flags().Changed("priority") {
		f.options.Priority = new(uint8(f.priority))
	}
	f.options.Ledger = repo.LedgerPath(f.key)
	task := command.NewTask(cmd)
	f.options.Progress = publishProgress(task)
	report, err := repo.Publish(cmd.Context(), f.repo, folder, signer, f.options)
	task.Clear()
	if errors.Is(err, context.Canceled) {
		return errors.New("interrupted; nothing was published")
	} else if err != nil {
		return err
	}
	for _, note := range report.Notes() {
		cmd.PrintErrln(note)
	}
	return report.Print(cmd.OutOrStdout())
}

func (f *publishFlags) check(cmd *cobra.Command) error {
	if f.priority < 0 || f.priority > repo.MaxPriority {
		return command.UsageError("--priority %d is not in the range 0 to %d", f.priority, repo.MaxPriority)
	}
	if f.options.Force && !f.options.Prune {
		return command.UsageError("--force has a meaning only with --prune")
	}
	for _, pattern := range f.options.Exclude {
		if err := repo.CheckExclude(pattern); err != nil {
			return command.UsageError("%w", err)
		}
	}
	return requireFlags(cmd, "key", "repo")
}

func publishProgress(task *screen.Task) func(repo.Progress) {
	return func(p repo.Progress) {
		if p.Waiting {
			task.PrintLine(waitingForLock)
		} else {
			task.Progress(fmt.Sprintf("Reading file %d of %d, %s", p.Files+1, p.TotalFiles, p.Name), p.Bytes, p.TotalBytes)
		}
	}
}
