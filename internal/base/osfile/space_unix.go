//go:build unix

package osfile

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

// DiskSpace returns the free and the total bytes of the file system that holds path. free
// counts only the space that an ordinary user may use.
func DiskSpace(path string) (free, size uint64, err error) {
	var s unix.Statfs_t
	if err := unix.Statfs(path, &s); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	if s.Blocks == 0 {
		// ramfs and some FUSE drivers report a size of 0, which means that they do not know
		// it.
		return 0, 0, &fs.PathError{Op: "statfs", Path: path, Err: unix.ENOTSUP}
	}
	return s.Bavail * uint64(s.Bsize), s.Blocks * uint64(s.Bsize), nil
}
