//go:build !linux

package osfile

const largeFile = 0
