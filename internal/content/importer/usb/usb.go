// Package usb finds the repositories on a removable disk. It never writes to
// one, so the disk can be pulled at any moment.
package usb

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"broadside/internal/content/repo"
)

const (
	maxEntries      = 10_000 // how many entries of a disk's top folder are checked
	maxRepositories = 16
)

// ErrInUse is the error for a disk that is part of the system.
var ErrInUse = errors.New("the system itself uses this disk")

// Repositories returns the repositories in the folder top and in the folders directly below it. It
// does not follow symbolic links, because one could lead off the disk.
func Repositories(top string) (found []string, _ error) {
	folder, err := os.Open(top)
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	entries, err := folder.ReadDir(maxEntries)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	dirs := []string{top}
	for _, entry := range entries {
		if entry.IsDir() {
			dirs = append(dirs, filepath.Join(top, entry.Name()))
		}
	}
	for _, dir := range dirs {
		if info, err := os.Lstat(filepath.Join(dir, repo.ProviderListName)); err == nil && info.Mode().IsRegular() {
			found = append(found, dir)
		}
	}
	if len(found) > maxRepositories {
		return nil, fmt.Errorf("it has %d repositories and may have %d; publish several providers to one", len(found), maxRepositories)
	}
	slices.Sort(found)
	return found, nil
}
