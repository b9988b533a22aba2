package doctor

import "golang.org/x/sys/unix"

// writable asks the kernel whether this process may write to path. It writes nothing.
func writable(path string) error { return unix.Access(path, unix.W_OK) }
