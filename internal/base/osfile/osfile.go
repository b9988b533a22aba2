// Package osfile holds the calls on open files that differ between operating
// systems and that package os lacks.
package osfile

import "errors"

// ErrLocked means that another open file holds the lock.
var ErrLocked = errors.New("locked by another process")
