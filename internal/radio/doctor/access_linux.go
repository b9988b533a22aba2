package doctor

import "golang.org/x/sys/unix"

// writable asks the kernel, and writes nothing.
func writable(path string) error { return unix.Access(path, unix.W_OK) }
