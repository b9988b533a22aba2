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

// A Cargo is files of one size and random content, for a receiver to get.
type Cargo struct {
	Name  string // also a valid provider's name
	Dir   string // the sender's files; never written by a tool
	Names []string
	Size  int64

	// The rest is empty if the receiver is blank.
	Old     string    // the receiver's files
	Changed string    // the one name that differs there
	Own     [2]string // files that only the sender, or only the receiver, has and wants
}

// NewCargo writes the files into dir. Cargoes of different names are unrelated.
func NewCargo(dir, name string, files int, size int64) (*Cargo, error) {
	c := &Cargo{Name: name, Dir: filepath.Join(dir, name), Size: size}
	if err := os.MkdirAll(c.Dir, 0o755); err != nil {
		return nil, err
	}
	for i := range files {
		c.Names = append(c.Names, fmt.Sprintf("tile%05d.bin", i))
		if err := c.Rewrite(c.Names[i], 0); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// NewUpdate gives each side that many files: half of them in common, and one of
// those newer at the sender.
func NewUpdate(dir, name string, files int, size int64) (*Cargo, error) {
	c, err := NewCargo(dir, name, files/2, size)
	if err != nil {
		return nil, err
	}
	for i := range c.Own {
		own, err := NewCargo(dir, fmt.Sprint(name, "-own", i), files-files/2, size)
		if err != nil {
			return nil, err
		}
		c.Own[i] = own.Dir
	}
	c.Old, c.Changed = c.Dir+"-old", c.Names[len(c.Names)/2]
	if err := linkTree(c.Dir, c.Old); err != nil {
		return nil, err
	}
	return c, c.Rewrite(c.Changed, 1)
}

// Rewrite replaces a file, and not its hard links, with a version that shares
// nothing with any other. Versions are dated a minute apart, in the past.
func (c *Cargo) Rewrite(name string, version int) error {
	path := filepath.Join(c.Dir, name)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := writeFile(path, io.LimitReader(random(c.Name, name, version), c.Size)); err != nil {
		return err
	}
	return date(path, version)
}

func random(seed ...any) *rand.ChaCha8 {
	return rand.NewChaCha8(sha256.Sum256(fmt.Appendln(nil, seed...)))
}

func date(path string, version int) error {
	moment := time.Date(2020, 1, 1, 0, version, 0, 0, time.UTC)
	return os.Chtimes(path, moment, moment)
}

// Bytes returns the size of all the files.
func (c *Cargo) Bytes() int64 { return int64(len(c.Names)) * c.Size }

// Complete counts the files that are whole in folder. One of full size that
// differs from its source is an error.
func (c *Cargo) Complete(folder string) (n int, _ error) {
	for _, name := range c.Names {
		if !c.InPlace(folder, name) {
			continue
		}
		got, err := digest(filepath.Join(folder, name))
		want, wantErr := digest(filepath.Join(c.Dir, name))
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
func (c *Cargo) InPlace(folder, name string) bool {
	info, err := os.Stat(filepath.Join(folder, name))
	return err == nil && info.Size() == c.Size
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
