package osfile

import (
	"io/fs"
	"os"
)

// OpenIn is like root.OpenFile, but works for a file of any size. On 32-bit Linux, os.Root
// cannot open a file of 2 GiB or more, or let a file grow to that size.
func OpenIn(root *os.Root, name string, flag int, mode fs.FileMode) (*os.File, error) {
	return root.OpenFile(name, flag|largeFile, mode) //nolint:forbidigo // this function is the replacement that the rule asks for
}
