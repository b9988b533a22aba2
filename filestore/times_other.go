//go:build !linux

package filestore

import "io/fs"

const noAccessTime = 0

func changeTime(info fs.FileInfo) int64 { return info.ModTime().UnixNano() }
