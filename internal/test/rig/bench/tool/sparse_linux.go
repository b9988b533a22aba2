package tool

import (
	"io/fs"
	"syscall"
)

// allocated reports whether a file is more than a hole.
func allocated(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Blocks > 0
}
