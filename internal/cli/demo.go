package cli

import (
	"errors"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"broadside/internal/cli/command"
	"broadside/internal/cli/demo"
	"broadside/internal/cli/screen"
)

// demoContactDuration is how long each contact is shown on a terminal. Other output has no
// animation, so there the demo does not wait.
const demoContactDuration = 3 * time.Second

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo [FOLDER]",
		Short: "Watch files move between three cars on an emulated radio",
		Long: "Publish made-up navigation files, or those in FOLDER, and move them to a blank device in\n" +
			"two contacts, of which the first breaks. Then pass a small change on as a patch. Needs no\n" +
			"root, radio or configuration. It only reads FOLDER, and needs room in TMPDIR for three\n" +
			"copies and their compressed forms, which it removes.",
		Args: cobra.MaximumNArgs(1),
		RunE: runDemo,
	}
}

func runDemo(cmd *cobra.Command, args []string) error {
	opts := demo.Options{Progress: cmd.ErrOrStderr(), Columns: screen.Columns(cmd.ErrOrStderr())}
	if opts.Columns > 0 {
		opts.ContactDuration = demoContactDuration
	}
	if len(args) == 1 {
		opts.Folder = args[0]
		if opts.Folder == "" {
			return command.UsageError("the folder's name is empty")
		}
	}
	// Also stop cleanly when the terminal or pipe is closed, so that the temporary folder is
	// removed.
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	result, err := demo.Run(ctx, opts)
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted")
	} else if err != nil {
		return err
	}
	return result.Print(cmd.OutOrStdout())
}
