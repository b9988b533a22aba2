// Package importer copies the files that a device subscribes to from a repository into its store.
// It never writes to the repository, and trusts it no more than a peer. Every certificate and every
// block is checked in the same way as one from the radio.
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

// A Source provides the files of a repository.
type Source interface {
	// Open opens a file by its path, which uses '/' as the separator. If there is no such file,
	// Open or the first read fails with fs.ErrNotExist.
	Open(name string) (File, error)
}

// A File is an open file of a repository. All reads return the content that the file had at the
// first read. If a publisher replaces the file, later reads either return that same content or
// fail.
type File interface {
	io.ReaderAt
	io.Closer
}

// expectUntil tells a remote file the offset at which the coming reads will end. It does nothing
// for a local file.
func expectUntil(f File, until int64) {
	if remote, ok := f.(interface{ Expect(until int64) }); ok {
		remote.Expect(until)
	}
}

// A Repository is a Source that this process has opened, and that can be polled.
type Repository interface {
	Source
	io.Closer
	// openChanged opens a file and returns its validator. It fails with web.ErrUnchanged if the
	// validator still equals since.
	openChanged(name string, since web.Validator) (File, web.Validator, error)
}

type webRepository struct{ *web.Client }

// OpenURL returns the repository at an address from web.Parse. Use the result for one import only.
func OpenURL(ctx context.Context, address *url.URL) Repository {
	return webRepository{web.New(ctx, address)}
}

func (s webRepository) Open(name string) (File, error) { return s.Client.Open(name), nil }

func (s webRepository) openChanged(name string, since web.Validator) (File, web.Validator, error) {
	return s.OpenChanged(name, since)
}

// A Folder is a repository on a local disk. It does not follow symbolic links that lead outside it.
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

// openChanged does not rely on the modification time alone, because a copy may keep the old time.
// The validator also includes the file's last bytes, which in a manifest are its checksum.
func (d *Folder) openChanged(name string, since web.Validator) (File, web.Validator, error) {
	f, info, err := d.open(name)
	if err != nil {
		return nil, web.Validator{}, err
	}
	var tail [8]byte
	_, _ = f.ReadAt(tail[:], max(0, info.Size()-int64(len(tail)))) // the caller will get the same error when it reads
	validator := web.Validator{Tag: fmt.Sprint(info.Size(), info.ModTime().UnixNano(), tail)}
	if validator == since {
		_ = f.Close()
		return nil, validator, web.ErrUnchanged
	}
	return f, validator, nil
}

// Close releases the folder.
func (d *Folder) Close() error { return d.root.Close() }
