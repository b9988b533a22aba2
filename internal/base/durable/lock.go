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

const lockPollInterval = 50 * time.Millisecond

// Lock locks the file at path, and creates the file if necessary. If another process holds the
// lock, Lock calls waiting once and then waits. The kernel releases the lock when the process
// ends. The file is never removed, so its existence does not mean that it is locked.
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
			case <-time.After(lockPollInterval):
				continue
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		_ = f.Close()
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
}

// openLock opens the lock file for writing if it can, because NFS needs that for locking. If
// the file belongs to another user, it opens the file read-only, which is enough elsewhere.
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
