package osfile

import (
	"os"

	"golang.org/x/sys/unix"
)

// CanSyncFS tells whether SyncFS works on this system.
const CanSyncFS = true

// SyncFS makes everything on the file system that holds f durable.
func SyncFS(f *os.File) error { return os.NewSyscallError("syncfs", unix.Syncfs(int(f.Fd()))) }
