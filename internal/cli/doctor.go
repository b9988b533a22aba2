package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"broadside/internal/base/text"
	"broadside/internal/radio/doctor"
)

func doctorCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Say why this machine or WiFi card will not sync, and what to do",
		Long: "Check the configuration, the daemon, the store, the WiFi card and who else is using it.\n" +
			"It changes nothing, and needs neither root nor a running daemon. The exit status is 1\n" +
			"if the device will not sync.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return printReport(cmd.OutOrStdout(), doctor.Examine(cmd.Context(), configPath(cmd)))
		},
	}
}

func printReport(w io.Writer, r doctor.Report) error {
	for _, f := range r.Findings {
		verdict, topic := f.Verdict, f.Topic
		for line := range strings.Lines(f.Text + "\n" + f.Hint) {
			fmt.Fprintf(w, "%-5s %-8s %s\n", verdict, topic, text.Safe(strings.TrimSuffix(line, "\n")))
			verdict, topic = "", ""
		}
	}
	if slices.ContainsFunc(r.Findings, func(f doctor.Finding) bool { return f.Verdict == doctor.Fail }) {
		return errors.New("this device will not sync until what is marked FAIL is fixed")
	}
	if !r.Running {
		fmt.Fprintln(w, "\nNothing here will keep this device from syncing once the daemon runs.")
		return nil
	}
	fmt.Fprintln(w, "\nNothing here keeps this device from syncing. Its peers need the same channel, cell and CA.")
	return nil
}
