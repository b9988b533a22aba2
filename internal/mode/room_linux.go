package mode

import "golang.org/x/sys/unix"

// isShortOfInodes is false on a file system that has no fixed number of them.
func isShortOfInodes(dir string) bool {
	var s unix.Statfs_t
	return unix.Statfs(dir, &s) == nil && s.Ffree < min(s.Files/10, 100_000)
}
