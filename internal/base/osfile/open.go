package osfile

import (
	"io/fs"
	"os"
)

// OpenIn is root.OpenFile for a file of any size. On 32-bit Linux, os.Root alone
// opens none of 2 GiB or more, and lets none grow that far.
func OpenIn(root *os.Root, name string, flag int, mode fs.FileMode) (*os.File, error) {
	return root.OpenFile(name, flag|largeFile, mode) //nolint:forbidigo // this is what to use instead
}
