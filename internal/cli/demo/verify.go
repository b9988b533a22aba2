package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/text/unicode/norm"
)

var errDiffers = errors.New("the car's copy differs from the original")

// verify reads B's files as a navigation program would, trusting no hash.
func (d *demo) verify(ctx context.Context) error {
	var done uint64
	c := newComparer(func(n int) error {
		done += uint64(n)
		d.showTask("Comparing", done, d.cargo.bytes)
		return ctx.Err()
	})
	for _, src := range d.cargo.sources {
		paths := spellings(src.dir)
		for _, file := range src.published {
			original := filepath.Join(src.dir, file.Name)
			if path, ok := paths[file.Name]; ok {
				original = filepath.Join(src.dir, path)
			}
			if err := c.compare(original, d.path(d.b.name, "files", src.provider, file.Name)); err != nil {
				return fmt.Errorf("compare %s: %w\nIf it changed while the demo ran, run the demo again", original, err)
			}
		}
	}
	return nil
}

// spellings maps the names that publishing puts into NFC to their paths in dir.
func spellings(dir string) map[string]string {
	paths := map[string]string{}
	// A published file that the walk misses fails in the comparison.
	_ = fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, _ error) error {
		if name := norm.NFC.String(path); name != path {
			paths[name] = path
		}
		return nil
	})
	return paths
}

type comparer struct {
	left, right []byte
	advance     func(bytes int) error
}

func newComparer(advance func(bytes int) error) comparer {
	return comparer{make([]byte, 256<<10), make([]byte, 256<<10), advance}
}

func (c comparer) compare(leftPath, rightPath string) error {
	left, err := os.Open(leftPath)
	if err != nil {
		return err
	}
	defer left.Close()
	right, err := os.Open(rightPath)
	if err != nil {
		return err
	}
	defer right.Close()
	for {
		l, leftErr := fill(left, c.left)
		r, rightErr := fill(right, c.right)
		switch err := errors.Join(leftErr, rightErr, c.advance(len(l))); {
		case err != nil:
			return err
		case !bytes.Equal(l, r):
			return errDiffers
		case len(l) < len(c.left):
			return nil
		}
	}
}

// fill returns less than the whole of buf only at the end of the file.
func fill(r io.Reader, buf []byte) ([]byte, error) {
	n, err := io.ReadFull(r, buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = nil
	}
	return buf[:n], err
}
