package durable

import (
	"os"

	"golang.org/x/sys/unix"
)

// syncMany hands every file to the drive with a plain fsync, and then empties
// the drive's cache once. File.Sync would empty it for each file.
func syncMany(paths []string) error {
	err := syncEach(paths, func(f *os.File) error { return os.NewSyscallError("fsync", unix.Fsync(int(f.Fd()))) })
	if err != nil {
		return err
	}
	return syncOne(paths[0], (*os.File).Sync)
}
