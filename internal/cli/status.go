package cli

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"broadside/internal/base/text"
	"broadside/internal/cli/screen"
	"broadside/internal/config"
	"broadside/internal/status"
)

const statusRoute = "/v1/status"

func statusCommand() *cobra.Command {
	cmd := queryCommand("status", "Show the radio, the files and anything that is wrong", routeQuery(statusRoute), printStatus)
	watching := cmd.Flags().Bool("watch", false, "go on until interrupted, with the progress and time left of each transfer")
	runOnce := cmd.RunE
	runWatch := withSocket(func(cmd *cobra.Command, cfg *config.Config) error {
		asJSON, _ := cmd.Flags().GetBool(jsonFlag) // This cannot fail: queryCommand has added the flag.
		return watchStatus(cmd.Context(), newClient(cfg), cmd.OutOrStdout(), asJSON)
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *watching {
			return runWatch(cmd, args)
		}
		return runOnce(cmd, args)
	}
	return cmd
}

func roundedDuration(seconds float64) time.Duration {
	return time.Duration(seconds * float64(time.Second)).Round(100 * time.Millisecond)
}

func printStatus(w io.Writer, s status.Status) error {
	_, err := fmt.Fprintln(w, strings.Join(statusLines(s, func(status.Transfer) string { return "" }), "\n"))
	return err
}

// statusLines formats the status as lines of text. estimate returns a transfer's rate and time
// left, or "" if they are unknown.
func statusLines(s status.Status, estimate func(status.Transfer) string) (lines []string) {
	add := func(label, format string, args ...any) {
		lines = append(lines, fmt.Sprintf("%-*s", labelWidth, label)+fmt.Sprintf(format, args...))
	}
	add("Daemon:", "version %s, up %s", s.Version, roundedDuration(s.UptimeSeconds).Round(time.Second))
	add("Radio:", "%s", text.Safe(s.Radio.String()))
	add("Peers:", "%d in range, %d met", s.Peers, s.Counters.Contacts)
	add("Files:", "%d complete, %d partial, %d wanted; %s", s.Files.Complete, s.Files.Partial, s.Files.Wanted, text.Bytes(s.Files.Bytes))
	add("Store:", "%s", describeStore(s.Store))
	for _, p := range s.Providers {
		if p.Subscribed || p.Files > 0 {
			add("Data:", "%s", text.Safe(p.String()))
		}
	}
	for _, source := range s.Sources {
		add("Source:", "%s", text.Safe(source.String()))
	}
	for _, name := range slices.Sorted(maps.Keys(s.Modes)) {
		add("Mode:", "%s", text.Safe("["+name+"] "+s.Modes[name].String()))
	}
	add("Moved:", "%s received, %s sent, %s saved by patches and compression", text.Bytes(s.Bytes.Received), text.Bytes(s.Bytes.Sent), text.Bytes(s.Bytes.Saved))
	for i, t := range s.Transfers {
		if i > 0 && t.Received == 0 {
			break
		}
		progress := fmt.Sprintf("%d%% of %s, %s", 100*t.Received/max(t.Size, 1), text.Bytes(t.Size), estimate(t))
		add("Getting:", "%s %s %s", text.Safe(t.Provider+"/"+t.Name), screen.Bar(transferBarWidth, t.Received, t.Size), strings.TrimSuffix(progress, ", "))
	}
	if refused := formatReasons(s.Counters.Refused); refused != "" {
		add("Refused:", "%s", refused)
	}
	if len(s.Health) == 0 {
		add("Health:", "good")
	}
	for _, warning := range s.Health {
		add("Warning:", "%s", text.Safe(warning.Message))
		add("", "%s", text.Safe(warning.Hint))
	}
	return lines
}

func describeStore(s status.Store) string {
	used := text.Bytes(s.UsedBytes) + " used"
	if s.QuotaBytes > 0 {
		used += " of a quota of " + text.Bytes(s.QuotaBytes)
	}
	return used + ", " + text.Bytes(s.FreeBytes) + " free on the disk"
}

func formatReasons(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		if counts[reason] > 0 {
			parts = append(parts, fmt.Sprintf("%s (%d)", strings.ReplaceAll(reason, "_", " "), counts[reason]))
		}
	}
	return strings.Join(parts, ", ")
}
