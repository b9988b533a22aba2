package tool

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// linkTree copies a folder as hard links, for files that are only ever replaced.
func linkTree(from, to string) error { return cloneTree(from, to, func(string) bool { return true }) }

// cloneTree copies a folder, and links the files whose relative paths are fixed.
func cloneTree(from, to string, fixed func(path string) bool) error {
	return fs.WalkDir(os.DirFS(from), ".", func(path string, entry fs.DirEntry, err error) error {
		source, target := filepath.Join(from, path), filepath.Join(to, path)
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return os.MkdirAll(target, 0o755)
		case fixed(path):
			return os.Link(source, target)
		}
		f, err := os.Open(source)
		if err != nil {
			return err
		}
		defer f.Close()
		return writeFile(target, f)
	})
}

func writeFile(path string, content io.Reader) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, content)
	return errors.Join(err, f.Close())
}
