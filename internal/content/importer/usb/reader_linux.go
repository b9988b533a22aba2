package usb

import (
	"fmt"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// AsReader makes cmd run as the owner of the daemon's socket, with no right beyond
// that user's but to read any file: those on a stick have another machine's owners.
func AsReader(cmd *exec.Cmd, socket string) error {
	var stat unix.Stat_t
	if err := unix.Lstat(socket, &stat); err != nil {
		return fmt.Errorf("%s: %w; start the daemon, and plug the stick in again", socket, err)
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Credential:  &syscall.Credential{Uid: stat.Uid, Gid: stat.Gid},
		AmbientCaps: []uintptr{unix.CAP_DAC_READ_SEARCH},
	}
	return nil
}
