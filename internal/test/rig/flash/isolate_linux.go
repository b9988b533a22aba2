package flash

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"broadside/internal/test/rig/child"
)

const isolated = "BROADSIDE_FLASH_ISOLATED"

// Isolate is to be called from TestMain. As root, it runs the test program again in a new
// mount namespace, with its temporary folder in memory, and exits with the same status. That
// way no mount outlives the tests, however they end.
func Isolate() {
	if os.Geteuid() != 0 || os.Getenv(isolated) != "" {
		return
	}
	err := runIsolated()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(exit.ExitCode())
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "flash: make a mount namespace:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

// runIsolated keeps this thread in the namespace until the child has ended. If the child
// were the last process in it, its exit would unmount cards that only it can serve, and
// would hang.
func runIsolated() error {
	runtime.LockOSThread()
	signal.Notify(make(chan os.Signal, 1), os.Interrupt)
	if err := syscall.Unshare(syscall.CLONE_NEWNS); err != nil {
		return err
	}
	if err := syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "flash")
	if err != nil {
		return err
	}
	defer os.Remove(dir) //nolint:errcheck // only a temporary folder
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, ""); err != nil {
		return err
	}
	defer syscall.Unmount(dir, syscall.MNT_DETACH) //nolint:errcheck // the mount disappears with the namespace anyway
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Env = append(os.Environ(), isolated+"=1", "TMPDIR="+dir)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	child.DieWithParent(cmd)
	return cmd.Run()
}
