//go:build !linux

package mode

func isShortOfInodes(string) bool { return false }
