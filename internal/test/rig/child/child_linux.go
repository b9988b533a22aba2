package child

import (
	"os/exec"
	"syscall"
)

// DieWithParent makes the kernel kill cmd when the thread that starts it ends.
func DieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
