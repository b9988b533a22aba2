package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"broadside/internal/cli/command"
	"broadside/internal/config"
	"broadside/internal/content/importer"
	"broadside/internal/content/importer/web"
	"broadside/internal/daemon"
	"broadside/internal/status"
)

func importCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "import REPO|URL",
		Short: "Take what is subscribed from a repository, whether or not the daemon runs",
		Long: "Take what is subscribed from a repository in a folder or on a web server, whether or not the\n" +
			"daemon runs. Everything is verified, and an interrupted import goes on where it stopped.",
		Args: oneArgument("the repository's folder or URL"),
		RunE: withConfig(func(cmd *cobra.Command, cfg *config.Config, args []string) error {
			source, err := openRepository(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			defer source.Close()
			report, err := importFrom(cmd, cfg, source)
			switch {
			case errors.Is(err, context.Canceled):
				return errors.New("interrupted; run it again to go on from here")
			case err != nil && report.Bytes > 0:
				return errors.Join(report.Print(cmd.OutOrStdout()), fmt.Errorf("%w\nWhat has arrived is kept, and the next import goes on from there", err))
			case err != nil:
				return err
			}
			return errors.Join(report.Print(cmd.OutOrStdout()), report.Err())
		}),
	}
}

func openRepository(ctx context.Context, where string) (importer.Repository, error) {
	if !web.IsURL(where) {
		return importer.OpenFolder(where)
	}
	address, err := web.Parse(where)
	if err != nil {
		return nil, command.UsageError("%w", err)
	}
	return importer.OpenURL(ctx, address), nil
}

func importFrom(cmd *cobra.Command, cfg *config.Config, source importer.Source) (importer.Report, error) {
	ctx, task := cmd.Context(), command.NewTask(cmd)
	defer task.Clear()
	progress := func(p importer.Progress) { task.Progress("Importing "+p.Provider+"/"+p.Name, p.JobDone, p.JobSize) }
	conn, err := newClient(cfg).Import(ctx)
	if errors.Is(err, status.ErrNoDaemon) {
		return withStore(cmd, cfg, func(l *daemon.LocalStore) (importer.Report, error) { return l.Import(ctx, source, progress) })
	} else if err != nil {
		return importer.Report{}, err
	}
	defer conn.Close()
	return importer.Remote(ctx, conn, source, progress)
}
