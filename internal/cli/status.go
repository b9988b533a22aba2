package cli

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"broadside/internal/config"
	"broadside/internal/status"
	"broadside/internal/text"
)

func statusCommand() *cobra.Command {
	return queryCommand("status", "Show the radio, the files and anything that is wrong",
		func(cmd *cobra.Command, cfg *config.Config) (status.Status, error) {
			return client(cfg).Status(cmd.Context())
		}, printStatus)
}

func newTable(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 0, 2, ' ', 0) }

func duration(seconds float64) time.Duration {
	return time.Duration(seconds * float64(time.Second)).Round(100 * time.Millisecond)
}

func printStatus(w io.Writer, s status.Status) error {
	t := newTable(w)
	fmt.Fprintf(t, "Daemon:\tversion %s, up %s\n", s.Version, duration(s.UptimeSeconds).Round(time.Second))
	fmt.Fprintf(t, "Radio:\t%s is %s, %s, MTU %d", text.Safe(s.Radio.Interface), s.Radio.State, s.Radio.Address, s.Radio.MTU)
	if s.Radio.Channel != 0 {
		fmt.Fprintf(t, ", channel %d, cell %s (%s)", s.Radio.Channel, text.Safe(s.Radio.SSID), s.Radio.BSSID)
	}
	fmt.Fprintf(t, "\nPeers:\t%d in range, %d met\n", s.Peers, s.Counters.Contacts)
	fmt.Fprintf(t, "Files:\t%d complete, %d partial, %d wanted; %s\n", s.Files.Complete, s.Files.Partial, s.Files.Wanted, text.Bytes(s.Files.Bytes))
	fmt.Fprintf(t, "Moved:\t%s received, %s sent\n", text.Bytes(s.Bytes.Received), text.Bytes(s.Bytes.Sent))
	if refused := reasons(s.Counters.Refused); refused != "" {
		fmt.Fprintf(t, "Refused:\t%s\n", refused)
	}
	if len(s.Health) == 0 {
		fmt.Fprintln(t, "Health:\tgood")
	}
	for _, warning := range s.Health {
		fmt.Fprintf(t, "Warning:\t%s\n\t%s\n", text.Safe(warning.Message), text.Safe(warning.Hint))
	}
	return t.Flush()
}

func reasons(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		if counts[reason] > 0 {
			parts = append(parts, fmt.Sprintf("%s (%d)", strings.ReplaceAll(reason, "_", " "), counts[reason]))
		}
	}
	return strings.Join(parts, ", ")
}
