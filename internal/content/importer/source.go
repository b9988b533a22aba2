// Package importer takes what a device subscribes to from a repository into
// its store. A repository is trusted no more than a peer: every certificate
// and every block is checked as on the air.
package importer

import (
	"context"
	"fmt"
	"io"
	"net/url"
	"os"
	"syscall"

	"broadside/internal/base/osfile"
	"broadside/internal/content/importer/web"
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

// expect tells a file that is far away where the coming reads will end.
func expect(f File, until int64) {
	if far, ok := f.(interface{ Expect(until int64) }); ok {
		far.Expect(until)
	}
}

// A Repository is a Source that this process has opened, and that can be polled.
type Repository interface {
	Source
	io.Closer
	// openChanged fails with web.ErrUnchanged if the file still has that mark.
	openChanged(name string, since web.Mark) (File, web.Mark, error)
}

type server struct{ *web.Client }

// OpenURL returns the repository at an address from web.Parse, for one import.
func OpenURL(ctx context.Context, address *url.URL) Repository { return server{web.New(ctx, address)} }

func (s server) Open(name string) (File, error) { return s.Client.Open(name), nil }

func (s server) openChanged(name string, since web.Mark) (File, web.Mark, error) {
	return s.OpenChanged(name, since)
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
	f, _, err := d.open(name)
	return f, err
}

func (d *Folder) open(name string) (File, os.FileInfo, error) {
	f, err := osfile.OpenIn(d.root, name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a regular file", name)
	}
	if err != nil {
		_ = f.Close()
		return nil, nil, err
	}
	return f, info, nil
}

// openChanged does not rely on the time, which a copy may keep: a manifest's last
// bytes are its checksum.
func (d *Folder) openChanged(name string, since web.Mark) (File, web.Mark, error) {
	f, info, err := d.open(name)
	if err != nil {
		return nil, web.Mark{}, err
	}
	var tail [8]byte
	_, _ = f.ReadAt(tail[:], max(0, info.Size()-int64(len(tail)))) // the reader meets any error again
	mark := web.Mark{Tag: fmt.Sprint(info.Size(), info.ModTime().UnixNano(), tail)}
	if mark == since {
		_ = f.Close()
		return nil, mark, web.ErrUnchanged
	}
	return f, mark, nil
}

// Close releases the folder.
func (d *Folder) Close() error { return d.root.Close() }
