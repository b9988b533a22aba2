package filestore

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"

	"broadside/certs"
)

// An altered file may hold somebody's work, so it is moved to dirDamaged instead of being
// deleted. That folder keeps only the latest files, within these limits.
const (
	dirDamaged         = "damaged"
	maxQuarantined     = 32
	maxQuarantineBytes = 20e6
)

// quarantine moves c's file to dirDamaged, and reports whether it did. It adds the folder
// that the file has left to dirs, for the caller to sync.
func (d *disk) quarantine(c *certs.Certificate, info fs.FileInfo, dirs map[string]bool) bool {
	if c.IsCatalogue() || !info.Mode().IsRegular() || info.Size() > maxQuarantineBytes {
		return false
	}
	if err := d.mkdir(dirDamaged); err != nil && !errors.Is(err, fs.ErrExist) {
		return false
	}
	d.trimQuarantine(info.Size())
	// The last 50 characters of the name are kept. Even at 4 bytes each, they fit in a
	// file name together with the random prefix.
	base := []rune(path.Base(c.Name))
	name := fmt.Sprintf("%s/%x-%s", dirDamaged, newStorageID(), string(base[max(0, len(base)-50):]))
	if err := d.root.Rename(filePath(c), name); err != nil {
		return false
	}
	dirs[path.Dir(filePath(c))] = true
	return true
}

// trimQuarantine deletes the oldest files in dirDamaged, so that one more file of the
// given size fits within the limits.
func (d *disk) trimQuarantine(size int64) {
	entries, _ := fs.ReadDir(d.root.FS(), dirDamaged) // after an error, use the entries that were read
	var all []fs.FileInfo
	for _, e := range entries {
		if info, err := d.lstat(dirDamaged + "/" + e.Name()); err == nil {
			all = append(all, info)
		}
	}
	slices.SortFunc(all, func(a, b fs.FileInfo) int { return cmp.Compare(changeTime(b), changeTime(a)) })
	for newer, info := range all {
		size += info.Size()
		if size > maxQuarantineBytes || newer+1 >= maxQuarantined {
			_ = d.root.Remove(dirDamaged + "/" + info.Name()) // if this fails, the next call tries again
		}
	}
}
