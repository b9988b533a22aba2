package hook

import (
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// runConfined runs cmd without the capabilities that the daemon has for the radio. If the
// daemon is root, cmd runs as the owner of the store. Cancelling cmd also kills its children.
func runConfined(cmd *exec.Cmd, store string) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if uid, gid, other := otherOwner(store); other {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uid, Gid: gid}
	}
	done := make(chan error)
	go func() {
		// Ambient capabilities belong to a thread. This thread is never unlocked, so it ends
		// with the goroutine, and no other goroutine runs on it without them.
		runtime.LockOSThread()
		err := os.NewSyscallError("prctl", unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0))
		if err == nil {
			err = cmd.Run()
		}
		done <- err
	}()
	return <-done
}

// otherOwner returns the owner of a folder, and true, if this process runs as root and the
// folder belongs to another user.
func otherOwner(folder string) (uid, gid uint32, other bool) {
	if os.Geteuid() != 0 {
		return 0, 0, false
	}
	var info unix.Stat_t
	err := unix.Stat(folder, &info)
	return info.Uid, info.Gid, err == nil && info.Uid != 0
}
