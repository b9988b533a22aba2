package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"broadside/internal/base/text"
	"broadside/internal/config"
	"broadside/internal/daemon"
	"broadside/internal/status"
)

func filesCommand() *cobra.Command {
	return queryCommand("files", "List the files that this device holds and wants", listFiles, printFiles)
}

func listFiles(cmd *cobra.Command, cfg *config.Config) (json.RawMessage, error) {
	raw, err := routeQuery("/v1/files")(cmd, cfg)
	if !errors.Is(err, status.ErrNoDaemon) {
		return raw, err
	}
	if !hasStore(cfg) {
		return json.Marshal(status.Files{Files: []status.File{}})
	}
	return withStore(cmd, cfg, func(l *daemon.LocalStore) (json.RawMessage, error) { return json.Marshal(l.Files()) })
}

func printFiles(w io.Writer, list status.Files) error {
	if len(list.Files) == 0 {
		_, err := fmt.Fprintln(w, "No files yet. They come from a peer, or from `broadside import`.")
		return err
	}
	t := newTable(w)
	fmt.Fprintln(t, "FILE\tVERSION\tSIZE\tSTATE")
	for _, f := range list.Files {
		version, size, state := "-", "-", f.State
		if f.Version > 0 {
			version = strconv.FormatUint(uint64(f.Version), 10)
		}
		if f.SHA256 != "" {
			size = text.Bytes(f.Size)
		}
		if in := f.Incoming; in != nil {
			state = fmt.Sprintf("%d%% of version %d (%s)", int(100*f.Progress), in.Version, text.Bytes(in.Size))
		} else if f.State == status.Complete && !f.Shared {
			state += ", not shared"
		}
		if !f.Subscribed {
			state += ", not subscribed"
		}
		if f.NoRoom > 0 {
			state += ", no room for " + text.Bytes(f.NoRoom)
		}
		fmt.Fprintf(t, "%s\t%s\t%s\t%s\n", text.Safe(f.Provider+"/"+f.Name), version, size, state)
	}
	return t.Flush()
}
