// Package command is what the project's programs have in common: signals, errors, exit
// statuses and progress.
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

// The exit statuses besides 0.
const (
	exitFailure = 1
	exitUsage   = 2
)

// Run runs the command in args and returns the exit status.
func Run(root *cobra.Command, args []string, stdout, stderr io.Writer) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// After the first signal has asked for a clean end, a second one kills.
	context.AfterFunc(ctx, stop)

	classifyErrors(root)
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
	if errors.As(err, new(failure)) && !errors.As(err, new(misuse)) {
		return exitFailure
	}
	fmt.Fprintf(stderr, "See '%s --help'.\n", cmd.CommandPath())
	return exitUsage
}

// NewTask shows a long command's progress on standard error. Clear it before
// anything else is printed.
func NewTask(cmd *cobra.Command) *screen.Task {
	return &screen.Task{Screen: screen.New(cmd.ErrOrStderr(), screen.Columns(cmd.ErrOrStderr()))}
}

// A failure is an error from a command that was called correctly. Any other
// error is cobra's complaint about flags or arguments.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// A misuse is wrong usage that only the command itself can see.
type misuse struct{ error }

// UsageError returns a misuse.
func UsageError(format string, args ...any) error { return misuse{fmt.Errorf(format, args...)} }

func classifyErrors(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		classifyErrors(sub)
	}
	run := cmd.RunE
	if run == nil {
		run = needSubcommand
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := run(cmd, args); errors.Is(err, context.Canceled) {
			return failure{errors.New("interrupted")}
		} else if err != nil {
			return failure{err}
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
