package tool

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"
)

// A FileSet is the files that a receiver is to get. They have the same size and random content.
type FileSet struct {
	Name  string // also a valid provider's name
	Dir   string // the folder with the sender's files; no tool writes to it
	Names []string
	Size  int64

	// The following fields are empty if the receiver starts with no files.
	Old     string    // the folder with the receiver's files
	Changed string    // the name of the one file that differs in Old
	Own     [2]string // the folders of files that only the sender, and only the receiver, has and wants
}

// NewFileSet writes the files into a folder under dir. File sets with different names have
// unrelated content.
func NewFileSet(dir, name string, files int, size int64) (*FileSet, error) {
	set := &FileSet{Name: name, Dir: filepath.Join(dir, name), Size: size}
	if err := os.MkdirAll(set.Dir, 0o755); err != nil {
		return nil, err
	}
	for i := range files {
		set.Names = append(set.Names, fmt.Sprintf("tile%05d.bin", i))
		if err := set.Rewrite(set.Names[i], 0); err != nil {
			return nil, err
		}
	}
	return set, nil
}

// NewUpdate makes a file set in which each side has the given number of files. Half of them
// are on both sides, and one of those is newer at the sender.
func NewUpdate(dir, name string, files int, size int64) (*FileSet, error) {
	set, err := NewFileSet(dir, name, files/2, size)
	if err != nil {
		return nil, err
	}
	for i := range set.Own {
		own, err := NewFileSet(dir, fmt.Sprint(name, "-own", i), files-files/2, size)
		if err != nil {
			return nil, err
		}
		set.Own[i] = own.Dir
	}
	set.Old, set.Changed = set.Dir+"-old", set.Names[len(set.Names)/2]
	if err := linkTree(set.Dir, set.Old); err != nil {
		return nil, err
	}
	return set, set.Rewrite(set.Changed, 1)
}

// Rewrite replaces a file with a version that has nothing in common with any other version.
// Hard links to the old file keep their content. Versions are dated a minute apart, in the
// past.
func (set *FileSet) Rewrite(name string, version int) error {
	path := filepath.Join(set.Dir, name)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := writeFile(path, io.LimitReader(random(set.Name, name, version), set.Size)); err != nil {
		return err
	}
	return setModTime(path, version)
}

func random(seed ...any) *rand.ChaCha8 {
	return rand.NewChaCha8(sha256.Sum256(fmt.Appendln(nil, seed...)))
}

func setModTime(path string, version int) error {
	moment := time.Date(2020, 1, 1, 0, version, 0, 0, time.UTC)
	return os.Chtimes(path, moment, moment)
}

// Bytes returns the size of all the files.
func (set *FileSet) Bytes() int64 { return int64(len(set.Names)) * set.Size }

// Complete counts the files that are complete in folder. It is an error if a file has its
// full size but differs from its source.
func (set *FileSet) Complete(folder string) (n int, _ error) {
	for _, name := range set.Names {
		if !set.InPlace(folder, name) {
			continue
		}
		got, err := digest(filepath.Join(folder, name))
		want, wantErr := digest(filepath.Join(set.Dir, name))
		if err := errors.Join(err, wantErr); err != nil {
			return 0, err
		}
		if !bytes.Equal(got, want) {
			return 0, fmt.Errorf("%s differs from its source", filepath.Join(folder, name))
		}
		n++
	}
	return n, nil
}

// InPlace reports whether folder has a file of that name and of full size.
func (set *FileSet) InPlace(folder, name string) bool {
	info, err := os.Stat(filepath.Join(folder, name))
	return err == nil && info.Size() == set.Size
}

func digest(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	h := sha256.New()
	_, err = io.Copy(h, f)
	return h.Sum(nil), err
}
