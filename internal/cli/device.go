package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"broadside/internal/config"
	"broadside/internal/daemon"
	"broadside/internal/status"
)

const configFlag = "config"

func configPath(cmd *cobra.Command) string { return cmd.Flag(configFlag).Value.String() }

// withConfig returns a RunE function that loads the device's configuration and then calls run.
func withConfig(run func(cmd *cobra.Command, cfg *config.Config, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		cfg, err := config.Load(configPath(cmd))
		if err != nil {
			return err
		}
		return run(cmd, cfg, args)
	}
}

// withSocket is withConfig for a command that talks to the daemon. A daemon keeps running when
// its configuration file becomes invalid. So if the file is invalid, run is still called,
// provided that a daemon answers on the socket that the file seems to name.
func withSocket(run func(*cobra.Command, *config.Config) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		cfg, err := config.Load(configPath(cmd))
		if invalid, ok := errors.AsType[*config.Invalid](err); ok {
			cfg = &config.Config{Status: config.Status{Socket: invalid.Socket}}
			if _, probeErr := newClient(cfg).Subscriptions(cmd.Context()); probeErr == nil {
				err = nil
			}
		}
		if err != nil {
			return err
		}
		return explainNoDaemon(run(cmd, cfg))
	}
}

func explainNoDaemon(err error) error {
	if errors.Is(err, status.ErrNoDaemon) {
		return fmt.Errorf("%w\nStart it with `systemctl start broadside` or `broadside run`, or name its configuration with --config", err)
	}
	return err
}

func runCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "run",
		Short: "Sync with every device that comes into range",
		Long: "Run in the foreground until interrupted, and log to standard error. Needs root, or\n" +
			"CAP_NET_RAW and CAP_NET_ADMIN. SIGHUP reloads the configuration.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			log, flushLog := daemon.NewLog(cmd.ErrOrStderr(), slog.LevelInfo)
			defer flushLog()
			return daemon.Run(cmd.Context(), configPath(cmd), log, startModes)
		},
	}
}

func newClient(cfg *config.Config) status.Client { return status.Client{Socket: cfg.Status.Socket} }

// hasStore reports whether the store seems to exist. A command that only reads checks this
// first, because opening the store would create it, perhaps as the wrong user.
func hasStore(cfg *config.Config) bool {
	entries, err := os.ReadDir(cfg.Store.Dir)
	return len(entries) > 0 || err != nil && !errors.Is(err, fs.ErrNotExist)
}

// withStore opens the store in this process, calls use, and closes the store. Commands use it
// when no daemon is running.
func withStore[T any](cmd *cobra.Command, cfg *config.Config, use func(*daemon.LocalStore) (T, error)) (value T, err error) {
	log, flushLog := daemon.NewLog(cmd.ErrOrStderr(), slog.LevelWarn)
	defer flushLog()
	local, err := daemon.Open(cmd.Context(), cfg, log)
	if err != nil {
		return value, err
	}
	value, err = use(local)
	return value, errors.Join(err, local.Close(cmd.Context()))
}
