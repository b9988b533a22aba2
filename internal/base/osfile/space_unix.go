//go:build unix

package osfile

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

// DiskSpace returns the bytes that an ordinary user may still write to the file
// system that holds path, and its size.
func DiskSpace(path string) (free, size uint64, err error) {
	var s unix.Statfs_t
	if err := unix.Statfs(path, &s); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	if s.Blocks == 0 {
		return 0, 0, &fs.PathError{Op: "statfs", Path: path, Err: unix.ENOTSUP} // as ramfs and some FUSE drivers answer
	}
	return s.Bavail * uint64(s.Bsize), s.Blocks * uint64(s.Bsize), nil
}
