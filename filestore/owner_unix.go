//go:build unix

package filestore

import (
	"io/fs"
	"os"
	"syscall"
)

// otherOwner returns nil unless this process is root and dir is another user's.
func otherOwner(dir fs.FileInfo) *owner {
	stat, ok := dir.Sys().(*syscall.Stat_t)
	if !ok || os.Geteuid() != 0 || stat.Uid == 0 {
		return nil
	}
	return &owner{int(stat.Uid), int(stat.Gid)}
}
