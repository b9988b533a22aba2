// Package importer takes what a device subscribes to from a repository into
// its store. A repository is trusted no more than a peer: every certificate
// and every block is checked as on the air.
package importer

import (
	"fmt"
	"io"
	"os"
	"syscall"
)

// A Source gives the files of a repository.
type Source interface {
	// Open takes a name with '/' between its parts. If there is no such file,
	// Open or the first read fails with fs.ErrNotExist.
	Open(name string) (File, error)
}

// A File gives the content that its name had when it was first read, even if a
// publisher replaces it meanwhile, or else fails.
type File interface {
	io.ReaderAt
	io.Closer
}

// A Folder is a repository on a local disk. No link leads out of it.
type Folder struct {
	root *os.Root
}

// OpenFolder returns the repository in dir.
func OpenFolder(dir string) (*Folder, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, fmt.Errorf("%w\n%s", err, hintFolder)
	}
	return &Folder{root: root}, nil
}

// Open implements Source. It does not hang on a pipe or a device.
func (d *Folder) Open(name string) (File, error) {
	f, err := d.root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a regular file", name)
	}
	if err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

// Close releases the folder.
func (d *Folder) Close() error { return d.root.Close() }
