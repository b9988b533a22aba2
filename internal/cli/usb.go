package cli

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/spf13/cobra"

	"broadside/internal/base/durable"
	"broadside/internal/base/text"
	"broadside/internal/config"
	"broadside/internal/content/importer/usb"
	"broadside/internal/content/repo"
)

// stickDir is the RuntimeDirectory of broadside-import@.service.
const stickDir = "/run/broadside-import"

func stickCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "import DEVICE",
		Short: "Mount a disk read-only, and import the repositories on it",
		Args:  oneArgument("the block device"),
		RunE: withConfig(func(cmd *cobra.Command, cfg *config.Config, args []string) error {
			err := importStick(cmd, cfg, args[0])
			if errors.Is(err, usb.ErrInUse) {
				cmd.PrintErrf("%s is left alone: %v\n", args[0], err)
			} else if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			return nil
		}),
	}
}

func importStick(cmd *cobra.Command, cfg *config.Config, device string) (err error) {
	top := filepath.Join(stickDir, "stick")
	if _, err := durable.Mkdir(top, durable.Public); err != nil {
		return err
	}
	// Import one partition at a time. While one is mounted here, the imports of the disk's
	// other partitions would think that the system is using that disk.
	lock, err := durable.Lock(cmd.Context(), filepath.Join(stickDir, "lock"), durable.Private, func() { cmd.PrintErrln("Waiting for another import") })
	if err != nil {
		return err
	}
	defer lock.Close()
	unmount, err := usb.Mount(device, top)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, unmount()) }()
	dirs, err := usb.Repositories(top)
	if err == nil && len(dirs) == 0 {
		cmd.PrintErrf("%s has no repository: there is no %s at its top or in a folder just below\n", device, repo.ProviderListName)
	}
	for _, dir := range dirs {
		cmd.PrintErrf("Importing %s%s\n", device, text.Safe(dir[len(top):]))
		err = errors.Join(err, importAsReader(cmd, cfg, dir))
	}
	return err
}

// importAsReader runs `broadside import` in a child process, as the daemon's user with the
// right to read any file. The content of the stick is therefore never parsed by root.
func importAsReader(cmd *cobra.Command, cfg *config.Config, dir string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	child := exec.CommandContext(cmd.Context(), self, "import", "--"+configFlag, configPath(cmd), dir)
	child.Stdout, child.Stderr = cmd.OutOrStdout(), cmd.ErrOrStderr()
	if err := usb.AsReader(child, cfg.Status.Socket); err != nil {
		return err
	}
	if err := child.Run(); err != nil {
		return fmt.Errorf("the import failed: %w", err)
	}
	return nil
}
