//go:build !linux

package osfile

// DropPages is advice that only Linux is given.
func DropPages(uintptr, int64) {}
