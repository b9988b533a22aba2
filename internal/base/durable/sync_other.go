//go:build !darwin

package durable

import (
	"os"

	"broadside/internal/base/osfile"
)

func syncMany(paths []string) error {
	if osfile.CanSyncFS {
		return syncOne(paths[0], osfile.SyncFS)
	}
	return syncEach(paths, (*os.File).Sync)
}
