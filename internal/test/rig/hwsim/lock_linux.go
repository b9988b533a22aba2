package hwsim

import (
	"os"
	"syscall"
)

// lock waits for an exclusive lock, which ends when f is closed or we die.
func lock(f *os.File) error { return syscall.Flock(int(f.Fd()), syscall.LOCK_EX) }
