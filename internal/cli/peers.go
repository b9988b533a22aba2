package cli

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"broadside/internal/base/text"
	"broadside/internal/status"
)

func peersCommand() *cobra.Command {
	return queryCommand("peers", "List the devices in range, and recent contacts", routeQuery("/v1/peers"), printPeers)
}

func printPeers(w io.Writer, peers status.Peers) error {
	if len(peers.Peers)+len(peers.Recent) == 0 {
		_, err := fmt.Fprintln(w, "No device has been in range yet.")
		return err
	}
	t := newTable(w)
	fmt.Fprintln(t, "PEER\tSEEN\tCONTACT\tSIGNAL\tFRAME\tRECEIVED\tSENT\tFILES")
	for i, c := range slices.Concat(peers.Peers, peers.Recent) {
		seen := "in range"
		if i >= len(peers.Peers) {
			seen = fmt.Sprintf("%s ago", roundedDuration(c.SilentSeconds))
		}
		signal := "-"
		if c.SignalDBm != 0 {
			signal = fmt.Sprintf("%d dBm", c.SignalDBm)
		}
		fmt.Fprintf(t, "%s\t%s\t%s\t%s\t%d\t%s\t%s\t%d\n", c.Address, seen, roundedDuration(c.DurationSeconds), signal, c.FrameSize,
			text.Bytes(c.BytesReceived), text.Bytes(c.BytesSent), c.FilesReceived)
	}
	return t.Flush()
}
