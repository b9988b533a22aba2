package mode

import "broadside/internal/osfile"

// Room returns the bytes that a mode may still write to the disk that holds dir. It
// leaves a tenth of the disk, up to a gigabyte, which is more than the store's usual
// reserve: a mode that fills up must not keep out an update.
func Room(dir string) (uint64, error) {
	free, size, err := osfile.DiskSpace(dir)
	return free - min(free, size/10, 1e9), err
}
