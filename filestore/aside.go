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

// An altered file may be somebody's work, so the last few are kept.
const (
	dirDamaged    = "damaged"
	maxAside      = 32
	maxAsideBytes = 20e6
)

// setAside reports whether it has moved c's file to the folder for damaged copies.
func (d *disk) setAside(c *certs.Certificate, info fs.FileInfo, dirs map[string]bool) bool {
	if c.IsCatalogue() || !info.Mode().IsRegular() || info.Size() > maxAsideBytes {
		return false
	}
	if err := d.mkdir(dirDamaged); err != nil && !errors.Is(err, fs.ErrExist) {
		return false
	}
	d.trimAside(info.Size())
	// 50 characters of the name fit beside the rest in any script.
	base := []rune(path.Base(c.Name))
	name := fmt.Sprintf("%s/%x-%s", dirDamaged, newBodyID(), string(base[max(0, len(base)-50):]))
	if d.root.Rename(filePath(c), name) != nil {
		return false
	}
	dirs[path.Dir(filePath(c))] = true
	return true
}

// trimAside makes way for one more file, of that size.
func (d *disk) trimAside(size int64) {
	entries, _ := fs.ReadDir(d.root.FS(), dirDamaged) // those that it could list
	var all []fs.FileInfo
	for _, e := range entries {
		if info, err := d.lstat(dirDamaged + "/" + e.Name()); err == nil {
			all = append(all, info)
		}
	}
	slices.SortFunc(all, func(a, b fs.FileInfo) int { return cmp.Compare(changeTime(b), changeTime(a)) })
	for newer, info := range all {
		size += info.Size()
		if size > maxAsideBytes || newer+1 >= maxAside {
			_ = d.root.Remove(dirDamaged + "/" + info.Name()) // the next one tries again
		}
	}
}
