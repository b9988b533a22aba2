package osfile

import (
	"os"

	"golang.org/x/sys/unix"
)

// DropPages takes the pages of a read-only file mapping out of the process's
// resident memory. They stay in the page cache, and come back when touched.
func DropPages(address uintptr, size int64) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, address, uintptr(size), unix.MADV_DONTNEED) // This is only a hint, so errors do not matter.
}

// DropCache takes the clean pages of a file out of the page cache, so that the next
// read shows what the disk has.
func DropCache(f *os.File) {
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) // This is only a hint, so errors do not matter.
}
