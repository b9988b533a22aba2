// Package patch makes and applies the two encodings of a file. One is a patch from an
// earlier content, called the base. The other is the compressed form, which is a patch
// with no base. docs/internals/patches.md describes the format.
//
// The package knows nothing of certificates and opens no files. The caller must check the
// hash of the result.
package patch

import (
	"errors"
	"io"
)

// Limits of the format. They bound the memory that Apply needs.
const (
	maxWindow = 2 << 20 // bytes of Zstandard history
	maxSteps  = 4096    // steps in one section
)

// ErrMalformed is wrapped by the error for a patch that does not follow the format, or
// does not fit the sizes of the base and the result.
var ErrMalformed = errors.New("malformed patch")

// A step adds bytes to the result: first literal bytes from the patch, and then bytes
// copied from the base.
type step struct {
	literal, copied int64
	from            int64 // the offset of the copy in the base, or 0 if nothing is copied
}

// readAt fills p. It returns io.ErrUnexpectedEOF if the file ends too soon.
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
