//go:build !unix

package filestore

import "io/fs"

// otherOwner returns nil, because on these systems a new file inherits the permissions of
// its folder.
func otherOwner(fs.FileInfo) *owner { return nil }
