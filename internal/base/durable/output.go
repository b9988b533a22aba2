package durable

import (
	"errors"
	"io"
	"io/fs"
	"os"
)

// Output writes a command's output to the path that a user gave, or to stdout if path is "" or
// "-". A regular file is replaced atomically: it gets all of the content or stays as it was.
func Output(stdout io.Writer, path string, write func(io.Writer) error) error {
	if path == "" || path == "-" {
		return write(stdout)
	}
	if info, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Mode().IsRegular() {
		return Replace(path, Public, write)
	}
	// A device, pipe or link is written to, never replaced.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return err
	}
	return errors.Join(write(f), f.Close())
}
