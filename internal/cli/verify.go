package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"broadside/internal/base/text"
	"broadside/internal/cli/command"
	"broadside/internal/config"
	"broadside/internal/daemon"
	"broadside/internal/status"
)

func verifyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "verify",
		Short: "Hash every stored file again, and have the damaged ones fetched afresh",
		Long:  "Check every file in the store against its certificate, whether or not the daemon runs.\nExit with 1 if any is damaged or missing.",
		Args:  cobra.NoArgs,
		RunE: withSocket(func(cmd *cobra.Command, cfg *config.Config) error {
			v, err := verify(cmd, cfg)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s sound, %d damaged or missing; %s read\n", text.Count(v.Files, "file"), v.Faulty, text.Bytes(v.Bytes))
			return errors.Join(err, faultsError(v))
		}),
	}
}

func verify(cmd *cobra.Command, cfg *config.Config) (status.Verification, error) {
	task := command.NewTask(cmd)
	defer task.Clear()
	progress := func(v status.Verification) { task.Progress("Verifying", v.Bytes, v.TotalBytes) }
	v, err := newClient(cfg).Verify(cmd.Context(), progress)
	switch {
	case !errors.Is(err, status.ErrNoDaemon):
		return v, err
	case !hasStore(cfg):
		return v, fmt.Errorf("there is no store in %s yet\nCheck `dir` under [store]", cfg.Store.Dir)
	}
	return withStore(cmd, cfg, func(l *daemon.LocalStore) (status.Verification, error) { return l.Verify(cmd.Context(), progress) })
}

func faultsError(v status.Verification) error {
	if v.Faulty == 0 {
		return nil
	}
	var b strings.Builder
	b.WriteString("not as published:")
	for _, f := range v.Faults {
		name := f.Provider + "/" + f.Name
		if f.Name == "" {
			name = "the catalogue of " + f.Provider
		}
		fmt.Fprintf(&b, "\n  %s: %s", text.Safe(name), text.Safe(f.Cause))
	}
	if more := v.Faulty - len(v.Faults); more > 0 {
		fmt.Fprintf(&b, "\n  and %d more", more)
	}
	return errors.New(b.String() + "\nA missing or damaged file is not shared, and comes again from the next peer or `broadside import`")
}
