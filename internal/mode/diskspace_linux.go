package mode

import "golang.org/x/sys/unix"

// isShortOfInodes reports whether the file system of dir has few free inodes. It is always false on
// a file system that has no fixed number of inodes.
func isShortOfInodes(dir string) bool {
	var s unix.Statfs_t
	return unix.Statfs(dir, &s) == nil && s.Ffree < min(s.Files/10, 100_000)
}
