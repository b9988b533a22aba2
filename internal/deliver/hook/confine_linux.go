package hook

import (
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// runConfined runs cmd without the rights that the radio needs, and ends its
// children with it if it is cancelled.
func runConfined(cmd *exec.Cmd, store string) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if uid, gid, other := otherOwner(store); other {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uid, Gid: gid}
	}
	done := make(chan error)
	go func() {
		// Ambient capabilities belong to a thread. This one ends with the goroutine.
		runtime.LockOSThread()
		err := os.NewSyscallError("prctl", unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0))
		if err == nil {
			err = cmd.Run()
		}
		done <- err
	}()
	return <-done
}

// otherOwner reports whether this process is root and the folder another user's.
func otherOwner(folder string) (uid, gid uint32, other bool) {
	var info unix.Stat_t
	other = os.Geteuid() == 0 && unix.Stat(folder, &info) == nil && info.Uid != 0
	return info.Uid, info.Gid, other
}
