package main

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// A fileTree maps each path in a package to its content. The path of an empty folder ends in
// /.
type fileTree map[string][]byte

var executable = regexp.MustCompile(`^(usr/bin/|DEBIAN/(pre|post)(inst|rm)$)`)

func (files fileTree) copy(path, source string) (err error) {
	files[path], err = os.ReadFile(source)
	return err
}

// add adds a file with the content that write produces. It compresses the file if its name
// ends in .gz.
func (files fileTree) add(path string, write func(io.Writer) error) (err error) {
	var content bytes.Buffer
	if strings.HasSuffix(path, ".gz") {
		packer, _ := gzip.NewWriterLevel(&content, gzip.BestCompression) // This cannot fail: the level is valid.
		err = errors.Join(write(packer), packer.Close())
	} else {
		err = write(&content)
	}
	files[path] = content.Bytes()
	return err
}

// write creates the files under top. It sets every mode and time, so that the result depends
// on neither the umask nor the clock.
func (files fileTree) write(top string, modified time.Time) error {
	for path, content := range files {
		dir, name := filepath.Split(path)
		err := os.MkdirAll(filepath.Join(top, dir), 0o755)
		if err == nil && name != "" {
			err = os.WriteFile(filepath.Join(top, path), content, 0o644)
		}
		if err != nil {
			return err
		}
	}
	return fs.WalkDir(os.DirFS(top), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		mode := fs.FileMode(0o644)
		if entry.IsDir() || executable.MatchString(path) {
			mode = 0o755
		}
		path = filepath.Join(top, path)
		return errors.Join(os.Chmod(path, mode), os.Chtimes(path, modified, modified))
	})
}
