//go:build unix

package filestore

import (
	"io/fs"
	"os"
	"syscall"
)

// otherOwner returns the owner of dir if this process runs as root and dir belongs to
// another user. Otherwise it returns nil.
func otherOwner(dir fs.FileInfo) *owner {
	stat, ok := dir.Sys().(*syscall.Stat_t)
	if !ok || os.Geteuid() != 0 || stat.Uid == 0 {
		return nil
	}
	return &owner{int(stat.Uid), int(stat.Gid)}
}
