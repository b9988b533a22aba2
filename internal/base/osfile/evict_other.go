//go:build !linux

package osfile

import "os"

// DropPages does nothing on this system. Only Linux gets this hint.
func DropPages(uintptr, int64) {}

// DropCache does nothing on this system. Only Linux gets this hint.
func DropCache(*os.File) {}
