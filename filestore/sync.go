package filestore

import (
	"os"
	"runtime"

	"broadside/internal/osfile"
)

// maxSingleSyncs is the most files and folders that are synced one by one.
// Each costs a flush of the card, so for more the whole file system is synced.
const maxSingleSyncs = 6

// sync makes files and folders durable. A folder that has been removed since
// it was listed is passed over.
func (d *disk) sync(files, dirs []string) error {
	if len(files)+len(dirs) > maxSingleSyncs && osfile.CanSyncFS {
		return osfile.SyncFS(d.lock)
	}
	for _, name := range files {
		if err := d.withFile(name, os.O_WRONLY, (*os.File).Sync); err != nil {
			return err
		}
	}
	if runtime.GOOS == "windows" {
		return nil // it cannot sync a folder
	}
	for _, name := range dirs {
		if err := d.withFile(name, os.O_RDONLY, (*os.File).Sync); err != nil && !isAbsent(err) {
			return err
		}
	}
	return nil
}
