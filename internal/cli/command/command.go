// Package command holds what the project's programs have in common: the handling of signals
// and errors, exit statuses, and the display of progress. It knows no particular command.
package command

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"broadside/internal/base/text"
	"broadside/internal/cli/screen"
)

// These are the exit statuses other than 0.
const (
	exitFailure = 1
	exitUsage   = 2
)

// Run runs the command in args and returns the exit status.
func Run(root *cobra.Command, args []string, stdout, stderr io.Writer) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// The first signal asks for a clean stop. After it, the handler is removed, so that a
	// second signal kills the process.
	context.AfterFunc(ctx, stop)

	wrapRunErrors(root)
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	prefix := root.Name() + ": "
	for line := range strings.Lines(err.Error()) {
		fmt.Fprintln(stderr, prefix+text.Safe(strings.ReplaceAll(strings.TrimRight(line, "\n"), "\t", "  ")))
		prefix = ""
	}
	if errors.As(err, new(runError)) && !errors.As(err, new(usageError)) {
		return exitFailure
	}
	fmt.Fprintf(stderr, "See '%s --help'.\n", cmd.CommandPath())
	return exitUsage
}

// NewTask returns a task that shows a long command's progress on standard error. Call its
// Clear method before anything else is printed.
func NewTask(cmd *cobra.Command) *screen.Task {
	return &screen.Task{Screen: screen.New(cmd.ErrOrStderr(), screen.Columns(cmd.ErrOrStderr()))}
}

// A runError is an error that a command returned while it ran. Any other error comes from
// cobra, and is about flags or arguments.
type runError struct{ error }

func (f runError) Unwrap() error { return f.error }

// A usageError is wrong usage that cobra cannot detect, and that the command itself found.
type usageError struct{ error }

// UsageError returns an error for wrong usage. Run prints it with a hint to see --help, and
// exits with status 2.
func UsageError(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// wrapRunErrors makes cmd and all of its subcommands return their errors as a runError.
func wrapRunErrors(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		wrapRunErrors(sub)
	}
	run := cmd.RunE
	if run == nil {
		run = needSubcommand
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := run(cmd, args)
		if errors.Is(err, context.Canceled) {
			return runError{errors.New("interrupted")}
		} else if err != nil {
			return runError{err}
		}
		return nil
	}
}

func needSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return UsageError("unknown command %q for %q", args[0], cmd.CommandPath())
	}
	cmd.PrintErr(cmd.UsageString())
	return UsageError("a command is needed")
}
