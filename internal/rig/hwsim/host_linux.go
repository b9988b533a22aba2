package hwsim

import (
	"os"
	"os/exec"
	"syscall"
)

// lock waits for an exclusive lock, which ends when f is closed or we die.
func lock(f *os.File) error { return syscall.Flock(int(f.Fd()), syscall.LOCK_EX) }

// dieWithParent keeps QEMU and apt from outliving a test that was killed.
func dieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
