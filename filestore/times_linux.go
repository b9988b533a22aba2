package filestore

import (
	"io/fs"
	"syscall"
)

// noAccessTime keeps a read from writing the file's access time to the disk.
const noAccessTime = syscall.O_NOATIME

// changeTime is the inode's, which no program can set back as it can the mtime.
func changeTime(info fs.FileInfo) int64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Ctim.Nano()
	}
	return info.ModTime().UnixNano()
}
