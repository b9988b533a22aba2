//go:build !unix

package filestore

import "io/fs"

// otherOwner returns nil: here a new file inherits its folder's rights.
func otherOwner(fs.FileInfo) *owner { return nil }
