package air

import (
	"cmp"
	"errors"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// runProcessGroup runs cmd in a new process group, and kills the rest of the group when cmd
// ends. The caller must be locked to its thread, because the kernel sends Pdeathsig when the
// thread that started a process ends.
func runProcessGroup(cmd *exec.Cmd, started func()) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setpgid = true
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	// A child that left the group could hold the output open for ever.
	cmd.WaitDelay = cmp.Or(cmd.WaitDelay, 5*time.Second)
	if err := cmd.Start(); err != nil {
		return err
	}
	started()
	// Until the process is reaped, no other group can take its id.
	pid := cmd.Process.Pid
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = unix.Waitid(unix.P_PID, pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil)
	}
	if err == nil {
		_ = unix.Kill(-pid, unix.SIGKILL) // the group may be empty already
	}
	return cmd.Wait()
}

func terminateGroup(pid int) error { return unix.Kill(-pid, unix.SIGTERM) }
