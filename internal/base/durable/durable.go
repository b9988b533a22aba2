// Package durable writes files so that a full disk or a power cut leaves either the old
// content or the new. It also has lock files, with which processes take turns to use a folder.
// It knows nothing of the product's file formats.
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
	// Private gives access only to the owner.
	Private Access = 0o600
	// Group also gives access to the owner's group, as far as the umask allows.
	Group Access = 0o660
	// Public is readable by all, whatever the umask. The umask still decides
	// who may write.
	Public Access = 0o666
)

// Create makes a file that must not exist yet.
func Create(path string, access Access) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, fs.FileMode(access))
	if err == nil && access == Public {
		addPermissions(path, 0o444)
	}
	return f, err
}

// Mkdir creates a folder and its missing parents, and returns the folders that gained an
// entry. Pass those to Sync to make the new folders durable.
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
	// Whoever may read the folder may also enter it.
	search := access & 0o444 >> 2
	if err := os.Mkdir(path, fs.FileMode(access|search)); err != nil && !isDir(path) {
		return nil, err
	}
	if access == Public {
		addPermissions(path, 0o555)
	}
	return append(changed, parent), nil
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// addPermissions adds permission bits to a file or folder. It ignores errors, because FAT has
// no permission bits and refuses the change.
func addPermissions(path string, bits fs.FileMode) {
	if info, err := os.Stat(path); err == nil && info.Mode()&bits != bits {
		_ = os.Chmod(path, info.Mode()|bits)
	}
}

// A Draft is a temporary file that holds the next content of a file. It is complete and
// synced, but has not been renamed into place yet.
type Draft struct {
	temp, path string
}

// Prepare writes a draft in the same folder as path. It first removes any earlier drafts for
// that path: a power cut can leave one behind, and it may hold a secret key.
func Prepare(path string, access Access, write func(io.Writer) error) (Draft, error) {
	dir := filepath.Dir(path)
	prefix := fmt.Sprintf("draft-%.8x-", sha256.Sum256([]byte(filepath.Base(path))))
	entries, _ := os.ReadDir(dir) // Ignore the error: a folder can be writable but not readable.
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), prefix) {
			Draft{temp: filepath.Join(dir, e.Name())}.Discard()
		}
	}
	d := Draft{temp: filepath.Join(dir, prefix+rand.Text()+".tmp"), path: path}
	f, err := Create(d.temp, access)
	if err != nil {
		return Draft{}, d.withFinalPath(err)
	}
	if err = write(f); err == nil {
		err = f.Sync()
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	if err != nil {
		d.Discard()
		return Draft{}, d.withFinalPath(err)
	}
	return d, nil
}

// Commit renames the draft to its final path, and syncs the folder.
func (d Draft) Commit() error {
	if err := os.Rename(d.temp, d.path); err != nil {
		d.Discard()
		return d.withFinalPath(err)
	}
	return Sync(filepath.Dir(d.path))
}

// Discard removes a draft that was not committed.
func (d Draft) Discard() { _ = os.Remove(d.temp) }

// withFinalPath rewrites an error to name the file that the user knows, instead of the
// temporary file.
func (d Draft) withFinalPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return &fs.PathError{Op: "write", Path: d.path, Err: err}
}

// Replace atomically replaces the file at path with what write produces.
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
