//go:build !linux

package tool

import "io/fs"

func allocated(info fs.FileInfo) bool { return info.Size() > 0 }
