//go:build !linux

package cal

import "os"

func isBeingWritten(*os.File) (bool, error) { return false, nil }
