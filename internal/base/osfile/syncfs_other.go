//go:build !linux

package osfile

import (
	"errors"
	"os"
)

// CanSyncFS tells whether SyncFS works on this system.
const CanSyncFS = false

// SyncFS is not supported here: sync each file instead.
func SyncFS(*os.File) error { return errors.ErrUnsupported }
