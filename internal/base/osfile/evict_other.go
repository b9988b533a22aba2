//go:build !linux

package osfile

import "os"

// DropPages is advice that only Linux is given.
func DropPages(uintptr, int64) {}

// DropCache is advice that only Linux is given.
func DropCache(*os.File) {}
