package tool

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// linkTree copies a folder as hard links, for files that are only ever replaced.
func linkTree(from, to string) error { return cloneTree(from, to, func(string) bool { return true }) }

// cloneTree copies a folder. It makes hard links instead of copies for the files whose
// relative path satisfies canLink.
func cloneTree(from, to string, canLink func(path string) bool) error {
	return fs.WalkDir(os.DirFS(from), ".", func(path string, entry fs.DirEntry, err error) error {
		source, target := filepath.Join(from, path), filepath.Join(to, path)
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return os.MkdirAll(target, 0o755)
		case !entry.Type().IsRegular(): // NNCP makes its own links again
			return nil
		case canLink(path):
			return os.Link(source, target)
		}
		return copyFile(source, target)
	})
}

func copyFile(from, to string) error {
	f, err := os.Open(from)
	if err != nil {
		return err
	}
	defer f.Close()
	return writeFile(to, f)
}

func writeFile(path string, content io.Reader) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, content)
	return errors.Join(err, f.Close())
}

// contentIn estimates how many bytes of random content are under dir, to a few parts in
// 100,000. It counts the bytes that are not zero, because holes in sparse files read as
// zeros, and corrects for the one random byte in 256 that is zero.
func contentIn(dir string) (int64, error) {
	var notZero int64
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var content []byte
			content, err = os.ReadFile(path)
			notZero += int64(len(content) - bytes.Count(content, []byte{0}))
		}
		if errors.Is(err, fs.ErrNotExist) { // the tool is still running, and may remove files
			return nil
		}
		return err
	})
	return notZero * 256 / 255, err
}

// anyContent reports whether a file in dir has data, without reading it.
func anyContent(dir string) bool {
	entries, _ := os.ReadDir(dir) // the caller polls, so an error only delays it
	return slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		info, err := entry.Info()
		return err == nil && info.Mode().IsRegular() && allocated(info)
	})
}
