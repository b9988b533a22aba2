package osfile

import (
	"io/fs"

	"golang.org/x/sys/windows"
)

// DiskSpace returns the free and the total bytes of the disk that holds the folder path. free
// counts only the space that this user may use.
func DiskSpace(path string) (free, size uint64, err error) {
	name, err := windows.UTF16PtrFromString(path)
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(name, &free, &size, nil)
	}
	if err != nil {
		return 0, 0, &fs.PathError{Op: "GetDiskFreeSpaceEx", Path: path, Err: err}
	}
	return free, size, nil
}
