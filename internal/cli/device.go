package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"broadside/internal/config"
	"broadside/internal/daemon"
	"broadside/internal/status"
)

const configFlag = "config"

// withConfig makes the body of a command that acts on a device.
func withConfig(run func(cmd *cobra.Command, cfg *config.Config, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		cfg, err := config.Load(cmd.Flag(configFlag).Value.String())
		if err != nil {
			return err
		}
		return run(cmd, cfg, args)
	}
}

func runCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "run",
		Short: "Sync with every device that comes into range",
		Long:  "Run in the foreground until interrupted, and log to standard error. Needs root, or\nCAP_NET_RAW and CAP_NET_ADMIN.",
		Args:  cobra.NoArgs,
		RunE: withConfig(func(cmd *cobra.Command, cfg *config.Config, _ []string) error {
			return daemon.Run(cmd.Context(), cfg, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
		}),
	}
}

// queryCommand makes a command that prints one answer, for people or as JSON.
func queryCommand[T any](use, short string, get func(*cobra.Command, *config.Config) (T, error), print func(io.Writer, T) error) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, as the status socket does")
	cmd.RunE = withConfig(func(cmd *cobra.Command, cfg *config.Config, _ []string) error {
		answer, err := get(cmd, cfg)
		if errors.Is(err, status.ErrNoDaemon) {
			return fmt.Errorf("%w\nStart it with `broadside run`, or name its configuration with --config", err)
		}
		if err != nil {
			return err
		}
		if !*asJSON {
			return print(cmd.OutOrStdout(), answer)
		}
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(answer)
	})
	return cmd
}

func client(cfg *config.Config) status.Client { return status.Client{Socket: cfg.Status.Socket} }

// withStore opens the store itself, for when no daemon has it.
func withStore[T any](cmd *cobra.Command, cfg *config.Config, use func(*daemon.Local) (T, error)) (value T, err error) {
	local, err := daemon.Open(cmd.Context(), cfg)
	if err != nil {
		return value, err
	}
	value, err = use(local)
	return value, errors.Join(err, local.Close())
}
