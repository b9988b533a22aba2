// Package durable writes files so that a full disk or a power cut leaves
// either the old content or the new, and locks folders between processes.
package durable

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// An Access says who may read a new file or folder.
type Access fs.FileMode

const (
	// Private is for the owner alone.
	Private Access = 0o600
	// Group is for the owner's group too, as far as the umask allows.
	Group Access = 0o660
	// Public is readable by all, whatever the umask. The umask still decides
	// who may write.
	Public Access = 0o666
)

// Create makes a file that must not exist yet.
func Create(path string, access Access) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, fs.FileMode(access))
	if err == nil && access == Public {
		allow(path, 0o444)
	}
	return f, err
}

// Mkdir makes a folder and its missing parents, and returns the folders that
// gained an entry. The new ones are durable once those are synced.
func Mkdir(path string, access Access) (changed []string, err error) {
	if isDir(path) {
		return nil, nil
	}
	parent := filepath.Dir(filepath.Clean(path))
	if _, err := os.Stat(parent); errors.Is(err, fs.ErrNotExist) && parent != path {
		if changed, err = Mkdir(parent, access); err != nil {
			return nil, err
		}
	}
	search := access & 0o444 >> 2
	if err := os.Mkdir(path, fs.FileMode(access|search)); err != nil && !isDir(path) {
		return nil, err
	}
	if access == Public {
		allow(path, 0o555)
	}
	return append(changed, parent), nil
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// allow adds permission bits where it can: FAT has none, and refuses.
func allow(path string, bits fs.FileMode) {
	if info, err := os.Stat(path); err == nil && info.Mode()&bits != bits {
		_ = os.Chmod(path, info.Mode()|bits)
	}
}

// A Draft is a file's next content, whole on the disk but not yet in place.
type Draft struct {
	temp, path string
}

// Prepare writes a draft beside path. It removes the earlier drafts of that path,
// which a power cut has left and which may hold a secret key.
func Prepare(path string, access Access, write func(io.Writer) error) (Draft, error) {
	dir, prefix := filepath.Dir(path), fmt.Sprintf("draft-%.8x-", sha256.Sum256([]byte(filepath.Base(path))))
	entries, _ := os.ReadDir(dir) // a folder may be written without being listed
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), prefix) {
			Draft{temp: filepath.Join(dir, e.Name())}.Discard()
		}
	}
	d := Draft{temp: filepath.Join(dir, prefix+rand.Text()+".tmp"), path: path}
	f, err := Create(d.temp, access)
	if err != nil {
		return Draft{}, d.explain(err)
	}
	if err = write(f); err == nil {
		err = f.Sync()
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	if err != nil {
		d.Discard()
		return Draft{}, d.explain(err)
	}
	return d, nil
}

// Commit puts the draft in place.
func (d Draft) Commit() error {
	if err := os.Rename(d.temp, d.path); err != nil {
		d.Discard()
		return d.explain(err)
	}
	return Sync(filepath.Dir(d.path))
}

// Discard removes a draft that was not committed.
func (d Draft) Discard() { _ = os.Remove(d.temp) }

// explain names the file that the user knows, in place of the draft.
func (d Draft) explain(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return &fs.PathError{Op: "write", Path: d.path, Err: err}
}

// Replace gives path the content that write produces.
func Replace(path string, access Access, write func(io.Writer) error) error {
	d, err := Prepare(path, access, write)
	if err != nil {
		return err
	}
	return d.Commit()
}

// Bytes returns a function, for Prepare or Replace, that writes b.
func Bytes(b []byte) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(b)
		return err
	}
}
