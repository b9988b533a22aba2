package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"github.com/spf13/cobra"

	"broadside/internal/base/text"
	"broadside/internal/cli/command"
	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/erra"
)

func newERRA(cfg *config.Config, disks mode.Disks) mode.Mode {
	return erra.New(erra.Config{Port: cfg.ERRA.Port, Bootstrap: cfg.ERRA.Bootstrap, Inbox: cfg.ERRAInbox(), Quota: cfg.ERRA.Quota, Disks: disks})
}

func erraCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "erra", Short: "Send a file to one vehicle of a convoy, by way of all the others (an optional mode)"}
	cmd.AddCommand(erraSendCommand(), queryCommand("nodes", "List the addresses that a file can be sent to", erraNodes, printERRANodes))
	return cmd
}

func erraSendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "send FILE ADDRESS",
		Short:   "Send a file to a node's inbox, and wait until it is stored there",
		Example: "  broadside erra send route.gpx 192.168.49.7",
		Args:    cobra.ExactArgs(2),
	}
	portion := cmd.Flags().Int64("portion", 0, "`bytes` in each portion (default by the sizes of the file and the network)")
	asJSON := addJSONFlag(cmd)
	cmd.RunE = withMode("erra", func(cmd *cobra.Command, cfg *config.Config, args []string) error {
		to, err := netip.ParseAddr(args[1])
		if err != nil || !to.Is4() {
			return command.UsageError("%q is not an IPv4 address\nChoose one from `broadside erra nodes`", args[1])
		}
		r, err := doJobWithFile[erra.Receipt](cmd, cfg, "Sending", erra.SendPath(to, *portion), args[0])
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), r)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s has stored %s as %s: %s through %s in %.1f s, %d sent again.\n",
			to, text.Bytes(uint64(r.Bytes)), text.Safe(r.Name), text.Count(r.Portions, "portion"), text.Count(r.Relays, "relay"), r.Seconds, r.Resent)
		return err
	})
	return cmd
}

func erraNodes(cmd *cobra.Command, cfg *config.Config) (json.RawMessage, error) {
	s, err := newClient(cfg).Status(cmd.Context())
	if err != nil {
		return nil, err
	}
	m, on := s.Modes["erra"]
	if !on {
		return nil, modeOff("erra")
	}
	if m.Detail == nil {
		return nil, errors.New("ERRA does not answer\nSee `broadside status`")
	}
	return m.Detail, nil
}

func printERRANodes(w io.Writer, d erra.Detail) error {
	if !d.Joined {
		fmt.Fprintf(w, "This device has not joined: the bootstrap at %s does not answer, or does not list it.\n", d.Bootstrap)
	}
	for _, a := range d.Nodes {
		line := a.String()
		if a == d.Bootstrap {
			line += " (bootstrap)"
		}
		if a == d.Address {
			line += " (this device)"
		}
		if _, err := fmt.Fprintln(w, line); err != nil {
			return err
		}
	}
	return nil
}
