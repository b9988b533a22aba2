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

// verify compares B's files with the originals byte for byte. It reads them from the files
// folder, as a navigation program would, and relies on no hash.
func (d *demo) verify(ctx context.Context) error {
	var done uint64
	c := newComparer(func(n int) error {
		done += uint64(n)
		d.showTask("Comparing", done, d.payload.bytes)
		return ctx.Err()
	})
	for _, src := range d.payload.folders {
		paths := originalPaths(src.dir)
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

// originalPaths finds the files in dir whose names are not in Unicode form NFC. It maps each
// NFC name, which is the one that is published, to the real path.
func originalPaths(dir string) map[string]string {
	paths := map[string]string{}
	// Errors are ignored here: a published file that the walk misses makes the comparison
	// fail.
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
		l, leftErr := readChunk(left, c.left)
		r, rightErr := readChunk(right, c.right)
		err := errors.Join(leftErr, rightErr, c.advance(len(l)))
		switch {
		case err != nil:
			return err
		case !bytes.Equal(l, r):
			return errDiffers
		case len(l) < len(c.left):
			return nil
		}
	}
}

// readChunk fills buf from r, and returns the part that it filled. That is shorter than buf
// only at the end of the file.
func readChunk(r io.Reader, buf []byte) ([]byte, error) {
	n, err := io.ReadFull(r, buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = nil
	}
	return buf[:n], err
}
