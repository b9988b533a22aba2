package durable

import (
	"errors"
	"os"
	"runtime"
	"syscall"

	"golang.org/x/sync/errgroup"
)

const (
	// maxSingleSyncs is the most paths that are synced one by one. Unlike a sync of the whole
	// file system, that does not wait for what other programs have written.
	maxSingleSyncs = 32
	parallelSyncs  = 8
)

// Sync makes files and folders durable. All must be on one file system.
func Sync(paths ...string) error {
	if len(paths) > maxSingleSyncs {
		return syncMany(paths)
	}
	return syncEach(paths, (*os.File).Sync)
}

func syncEach(paths []string, sync func(*os.File) error) error {
	var group errgroup.Group
	group.SetLimit(parallelSyncs)
	for _, path := range paths {
		group.Go(func() error { return syncOne(path, sync) })
	}
	return group.Wait()
}

func syncOne(path string, sync func(*os.File) error) error {
	flag := os.O_RDONLY
	folder := isDir(path)
	if runtime.GOOS == "windows" { // Windows flushes only a file that is open for writing.
		if folder {
			return nil
		}
		flag = os.O_WRONLY
	}
	f, err := os.OpenFile(path, flag, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	err = sync(f)
	if folder && (errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported)) {
		return nil // Some network file systems cannot sync a folder.
	}
	return err
}
