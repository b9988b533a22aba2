package cli

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"broadside/internal/config"
	"broadside/internal/daemon"
	"broadside/internal/importer"
	"broadside/internal/status"
	"broadside/internal/text"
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
	ctx, progress := cmd.Context(), importProgress(cmd)
	conn, err := client(cfg).Import(ctx)
	if errors.Is(err, status.ErrNoDaemon) {
		return withStore(cmd, cfg, func(l *daemon.Local) (importer.Report, error) { return l.Import(ctx, source, progress) })
	} else if err != nil {
		return importer.Report{}, err
	}
	defer conn.Close()
	return importer.Remote(ctx, conn, source, progress)
}

func importProgress(cmd *cobra.Command) func(importer.Progress) {
	last := time.Now()
	return func(p importer.Progress) {
		if time.Since(last) >= progressEvery {
			last = time.Now()
			cmd.PrintErrf("Importing %s (%s of %s)\n", text.Safe(p.Provider+"/"+p.Name), text.Bytes(p.Done), text.Bytes(p.Size))
		}
	}
}
