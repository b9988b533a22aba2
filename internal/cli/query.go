package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"broadside/internal/config"
	"broadside/internal/status"
)

const jsonFlag = "json"

// A query returns JSON exactly as the daemon wrote it. With --json, fields that only another
// release of the daemon knows are therefore printed too.
type query func(*cobra.Command, *config.Config) (json.RawMessage, error)

// routeQuery returns a query that sends a GET request for path to the daemon.
func routeQuery(path string) query {
	return func(cmd *cobra.Command, cfg *config.Config) (json.RawMessage, error) {
		return status.GetJSON[json.RawMessage](cmd.Context(), newClient(cfg), path)
	}
}

// queryCommand returns a command that runs one query, and prints the answer as text or, with
// --json, as JSON.
func queryCommand[T any](use, short string, get query, print func(io.Writer, T) error) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs}
	asJSON := addJSONFlag(cmd)
	cmd.RunE = withSocket(func(cmd *cobra.Command, cfg *config.Config) error {
		raw, err := get(cmd, cfg)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), raw)
		}
		answer, err := decode[T](raw)
		if err != nil {
			return err
		}
		return print(cmd.OutOrStdout(), answer)
	})
	return cmd
}

func decode[T any](raw json.RawMessage) (answer T, _ error) {
	if err := json.Unmarshal(raw, &answer); err != nil {
		return answer, fmt.Errorf("read the daemon's answer: %w\nIf broadside has been upgraded, restart the daemon", err)
	}
	return answer, nil
}

func addJSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool(jsonFlag, false, "print JSON, as the status socket does")
}

func printJSON(w io.Writer, answer any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(answer)
}

func newTable(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 0, 2, ' ', 0) }
