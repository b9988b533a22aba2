// Package osfile wraps the file system calls that package os lacks and that differ between
// operating systems. It knows nothing of the product's file formats.
package osfile

import "errors"

// ErrLocked means that another open file holds the lock.
var ErrLocked = errors.New("locked by another process")
