package cli

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/text/unicode/norm"

	"broadside/certs"
	"broadside/internal/base/durable"
	"broadside/internal/base/text"
	"broadside/internal/cli/command"
	"broadside/internal/cli/screen"
	"broadside/internal/config"
	"broadside/internal/mode/ndn"
	"broadside/internal/mode/ndn/files"
	"broadside/internal/mode/ndn/packet"
	"broadside/internal/status"
)

func ndnCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "ndn", Short: "Fetch files by Named Data Networking (an optional mode)"}
	cmd.AddCommand(ndnGetCommand(), ndnRoutesCommand())
	return cmd
}

func ndnGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get NAME",
		Short: "Fetch a file from this device or a neighbour, and check its provider's signature",
		Long:  "Fetch /broadside/PROVIDER/FILE, which may also be written PROVIDER/FILE. Nothing is written\nunless the content is what its provider signed.",
		Args:  oneArgument("the file's name"),
	}
	out := cmd.Flags().String("out", "", "write to this `file` instead of standard output")
	cmd.RunE = withMode("ndn", func(cmd *cobra.Command, cfg *config.Config, args []string) error {
		f, err := parseNDNFile(args[0])
		if err != nil {
			return err
		} else if *out == "" && screen.Columns(cmd.OutOrStdout()) > 0 {
			return command.UsageError("the content would go to the terminal: redirect it, or give --out")
		}
		spool, err := os.CreateTemp("", "broadside-ndn")
		if err != nil {
			return err
		}
		defer os.Remove(spool.Name()) //nolint:errcheck // a leftover temporary file does no harm
		defer spool.Close()
		if err := ndnGet(cmd, cfg, f, spool); err != nil {
			return err
		}
		return durable.Output(cmd.OutOrStdout(), *out, func(w io.Writer) error {
			_, err := io.Copy(w, spool)
			return err
		})
	})
	return cmd
}

func parseNDNFile(arg string) (files.File, error) {
	name, err := packet.ParseURI(norm.NFC.String(arg))
	if !strings.HasPrefix(arg, "/") && !strings.HasPrefix(arg, "ndn:") {
		name, err = files.Root.Join(strings.Split(norm.NFC.String(arg), "/")...), nil
	}
	f, rest, ok := files.ParseName(name)
	if err != nil || !ok || len(rest) > 0 {
		return f, command.UsageError("%q is not a file's name: give /broadside/PROVIDER/FILE, with no version", arg)
	}
	return f, nil
}

func ndnGet(cmd *cobra.Command, cfg *config.Config, f files.File, spool files.Spool) error {
	conn, err := new(net.Dialer).DialContext(cmd.Context(), "unix", cfg.NDNSocket())
	if err != nil {
		if _, statusErr := status.GetJSON[ndn.Table](cmd.Context(), newClient(cfg), ndn.RoutesPath); statusErr != nil {
			return statusErr
		}
		return fmt.Errorf("reach the forwarder: %w\nSee `broadside status`", err)
	}
	task := command.NewTask(cmd)
	c, err := files.Get(cmd.Context(), conn, certs.NewTrust(cfg.Trust...), f, spool, func(done, total uint64) { task.Progress("Fetching "+f.String(), done, total) })
	task.Clear()
	if errors.Is(err, certs.ErrAltered) {
		return fmt.Errorf("%s: %w\nA neighbour has sent false data. Nothing was written", f, err)
	} else if err != nil {
		return fmt.Errorf("%s: %w\n`broadside ndn routes` shows what is on offer", f, err)
	}
	cmd.PrintErrf("%s: version %d, %s, signed by %s\n", text.Safe(f.String()), c.Version, text.Bytes(c.Size), c.Provider)
	return nil
}

func ndnRoutesCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "routes", Short: "List the prefixes that this device and its neighbours offer", Args: cobra.NoArgs}
	asJSON := addJSONFlag(cmd)
	cmd.RunE = withMode("ndn", func(cmd *cobra.Command, cfg *config.Config, _ []string) error {
		fib, err := status.GetJSON[ndn.Table](cmd.Context(), newClient(cfg), ndn.RoutesPath)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), fib)
		}
		table := newTable(cmd.OutOrStdout())
		fmt.Fprintln(table, "PREFIX\tFROM\tCOST")
		for _, r := range fib.Routes {
			fmt.Fprintf(table, "%s\t%s\t%d\n", r.Prefix, r.Face, r.Cost)
		}
		return table.Flush()
	})
	return cmd
}
