package demo

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

const hintFolder = "Give a folder with files in it, or none to use made-up ones"

// checkFolder returns an error if folder is not a folder, or if the demo's temporary files
// would be created inside it.
func checkFolder(folder string) error {
	info, err := os.Stat(folder)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is no folder %s\n%s", folder, hintFolder)
	case err != nil:
		return fmt.Errorf("%w\n%s", err, hintFolder)
	case !info.IsDir():
		return fmt.Errorf("%s is not a folder\n%s", folder, hintFolder)
	case containsDir(info, os.TempDir()):
		return fmt.Errorf("the demo works in %s, and must not write inside %s\nSet TMPDIR to a folder outside it", os.TempDir(), folder)
	}
	return nil
}

// containsDir reports whether dir is folder or is inside it.
func containsDir(folder fs.FileInfo, dir string) bool {
	dir, err := filepath.Abs(dir)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return false // The demo cannot create its files in such a dir either.
	}
	for above := ""; dir != above; dir, above = filepath.Dir(dir), dir {
		if info, err := os.Stat(dir); err == nil && os.SameFile(info, folder) {
			return true
		}
	}
	return false
}
