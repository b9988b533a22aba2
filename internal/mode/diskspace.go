package mode

import (
	"broadside/internal/base/osfile"
	"broadside/internal/config"
)

// Disks tells a mode how much disk space it may use, given that the store may be on the same disk.
// The zero value assumes that there is no store.
type Disks struct {
	Store func() config.Store // returns the store's current configuration
}

// UsableSpace returns how many bytes a mode may still write to the disk that holds dir.
//
// A mode that fills its disk must not block an update. So a tenth of the disk, up to a gigabyte, is
// left free, which is more than the store's default reserve. If a reserve is configured for a store
// on the same disk, that is left free as well. When the result is 0, a mode must not keep even an
// empty file.
func (d Disks) UsableSpace(dir string) (uint64, error) {
	free, size, err := osfile.DiskSpace(dir)
	if isShortOfInodes(dir) {
		return 0, err
	}
	usable := free - min(free, size/10, 1e9)
	if d.Store == nil {
		return usable, err
	}
	if store := d.Store(); store.Reserve != nil && isSameDisk(dir, store.Dir) {
		usable -= min(usable, *store.Reserve)
	}
	return usable, err
}

// isSameDisk compares the sizes of the disks, because the subvolumes of one disk have different
// device numbers. If it mistakes two disks for one, the only effect is that more space stays free.
func isSameDisk(a, b string) bool {
	_, sizeA, errA := osfile.DiskSpace(a)
	_, sizeB, errB := osfile.DiskSpace(b)
	return errA == nil && errB == nil && sizeA == sizeB
}
