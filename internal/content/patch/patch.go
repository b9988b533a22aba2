// Package patch makes and applies the encodings of a file: a patch from an
// earlier content, called the base, and the compressed form, which is a patch
// from nothing. docs/internals/patches.md gives the format.
//
// The package knows no certificate and opens no file. Its caller checks the
// hash of what comes out.
package patch

import (
	"errors"
	"io"
)

// Limits of the format, which bound the memory that applying takes.
const (
	maxWindow = 2 << 20 // bytes of Zstandard history
	maxSteps  = 4096    // in a section
)

// ErrMalformed is matched by the error for a patch that breaks the format, or
// does not fit the sizes of the base and the result.
var ErrMalformed = errors.New("malformed patch")

// A step adds bytes to the result: some that the patch carries, then some from
// the base.
type step struct {
	literal, copied int64
	from            int64 // where in the base; 0 if nothing is copied
}

// readAt fills p. A file that ends too soon gives io.ErrUnexpectedEOF.
func readAt(r io.ReaderAt, p []byte, offset int64) error {
	n, err := r.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return err
}
