package cal

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// isBeingWritten reports whether any program has the file open for writing. It asks for a read
// lease, which the kernel refuses in that case.
func isBeingWritten(f *os.File) (bool, error) {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	switch {
	case err == nil:
		_, err = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK)
		return false, err
	case errors.Is(err, unix.EACCES):
		return false, &fs.PathError{Op: "check", Path: f.Name(), Err: errors.New("without CAP_LEASE, the daemon cannot tell whether its owner has finished with it")}
	case errors.Is(err, unix.EAGAIN):
		return true, nil
	}
	return false, &fs.PathError{Op: "check", Path: f.Name(), Err: errors.New("this file system cannot tell whether it is still being written")}
}
