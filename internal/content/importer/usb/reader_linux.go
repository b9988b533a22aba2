package usb

import (
	"fmt"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// AsReader makes cmd run as the owner of the daemon's socket. Its only extra right is to read any
// file. It needs that right because the files on a stick belong to users of another machine.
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
