package durable

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"broadside/internal/base/osfile"
)

const lockPoll = 50 * time.Millisecond

// Lock takes the lock file at path, making it if need be. If another holds
// it, Lock calls waiting once and waits. The kernel holds the lock, so it ends
// with the process; the file stays, and means nothing by itself.
func Lock(ctx context.Context, path string, access Access, waiting func()) (io.Closer, error) {
	f, err := openLock(path, access)
	if err != nil {
		return nil, err
	}
	for first := true; ; first = false {
		err := osfile.TryLock(f)
		if err == nil {
			return f, nil
		}
		if errors.Is(err, osfile.ErrLocked) {
			if first {
				waiting()
			}
			select {
			case <-time.After(lockPoll):
				continue
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		_ = f.Close()
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
}

// openLock prefers to open for writing, which NFS needs, but a file that
// another user made can be locked without.
func openLock(path string, access Access) (*os.File, error) {
	f, err := Create(path, access)
	if !errors.Is(err, fs.ErrExist) {
		return f, err
	}
	f, err = os.OpenFile(path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrPermission) {
		return os.Open(path)
	}
	return f, err
}
