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

// A query gives JSON as the daemon wrote it, so that --json passes on the fields of
// another release as they are.
type query func(*cobra.Command, *config.Config) (json.RawMessage, error)

func route(path string) query {
	return func(cmd *cobra.Command, cfg *config.Config) (json.RawMessage, error) {
		return status.Ask[json.RawMessage](cmd.Context(), client(cfg), path)
	}
}

// queryCommand makes a command that prints one answer, for people or as JSON.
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
