package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"broadside/internal/config"
	"broadside/internal/daemon"
	"broadside/internal/importer"
	"broadside/internal/status"
)

func importCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "import REPO",
		Short: "Take what is subscribed from a repository, whether or not the daemon runs",
		Args:  oneArgument("the repository's folder"),
		RunE: withConfig(func(cmd *cobra.Command, cfg *config.Config, args []string) error {
			source, err := importer.OpenFolder(args[0])
			if err != nil {
				return err
			}
			defer source.Close()
			report, err := importFrom(cmd, cfg, source)
			if errors.Is(err, context.Canceled) {
				return errors.New("interrupted; run it again to go on from here")
			} else if err != nil {
				return err
			}
			return errors.Join(report.Print(cmd.OutOrStdout()), report.Err())
		}),
	}
}

func importFrom(cmd *cobra.Command, cfg *config.Config, source importer.Source) (importer.Report, error) {
	ctx, task := cmd.Context(), newTask(cmd)
	defer task.Clear()
	progress := func(p importer.Progress) { task.Progress("Importing "+p.Provider+"/"+p.Name, p.Done, p.Size) }
	conn, err := client(cfg).Import(ctx)
	if errors.Is(err, status.ErrNoDaemon) {
		return withStore(cmd, cfg, func(l *daemon.Local) (importer.Report, error) { return l.Import(ctx, source, progress) })
	} else if err != nil {
		return importer.Report{}, err
	}
	defer conn.Close()
	return importer.Remote(ctx, conn, source, progress)
}
