package filestore

import (
	"io/fs"
	"syscall"
)

// noAccessTime keeps a read from writing the file's access time to the disk.
const noAccessTime = syscall.O_NOATIME

// changeTime returns the inode's change time (ctime). Unlike the modification time, no
// program can set it back.
func changeTime(info fs.FileInfo) int64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Ctim.Nano()
	}
	return info.ModTime().UnixNano()
}
