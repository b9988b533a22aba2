package mode

import (
	"broadside/internal/base/osfile"
	"broadside/internal/config"
)

// Disks are those that the modes may share with the store. The zero value knows of no store.
type Disks struct {
	Store func() config.Store // as in force
}

// Room returns the bytes that a mode may still write to the disk that holds dir. It
// leaves a tenth of the disk, up to a gigabyte, which is more than the store's usual
// reserve: a mode that fills up must not keep out an update. A reserve that is configured
// for the same disk comes on top. At 0, a mode is to keep not even an empty file.
func (d Disks) Room(dir string) (uint64, error) {
	free, size, err := osfile.DiskSpace(dir)
	if isShortOfInodes(dir) {
		return 0, err
	}
	room := free - min(free, size/10, 1e9)
	if d.Store == nil {
		return room, err
	}
	if store := d.Store(); store.Reserve != nil && isOneDisk(dir, store.Dir) {
		room -= min(room, *store.Reserve)
	}
	return room, err
}

// isOneDisk goes by size, since the subvolumes of one disk have different device numbers.
// To mistake two for one only leaves more free.
func isOneDisk(a, b string) bool {
	_, sizeA, errA := osfile.DiskSpace(a)
	_, sizeB, errB := osfile.DiskSpace(b)
	return errA == nil && errB == nil && sizeA == sizeB
}
