package erra

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"broadside/internal/base/durable"
	"broadside/internal/base/text"
	"broadside/internal/mode"
)

const (
	maxFiles = 1000 // the most files that the inbox may hold
	// workDir is the folder inside the inbox where the mode keeps its own files.
	workDir = ".erra"
)

// A folder is the inbox on disk. Users may remove files from it at any time, so its contents are
// never cached.
type folder struct {
	dir   string
	quota uint64
	disks mode.Disks
}

// tempDir returns the folder for files that are still being sent or received.
func (f folder) tempDir() string { return filepath.Join(f.dir, workDir, "unfinished") }

func (f folder) indexFile() string { return filepath.Join(f.dir, workDir, "indexes.json") }

// createTempFile creates an empty file in tempDir.
func (f folder) createTempFile() (*os.File, error) {
	if err := f.createDirs(); err != nil {
		return nil, err
	}
	return durable.Create(filepath.Join(f.tempDir(), rand.Text()), durable.Public)
}

func (f folder) createDirs() error {
	changed, err := durable.Mkdir(f.dir, durable.Public)
	if err != nil {
		return err
	}
	within, err := durable.Mkdir(f.tempDir(), durable.Private)
	return errors.Join(err, durable.Sync(append(changed, within...)...))
}

func removeTempFile(tempFile *os.File) {
	// If this fails, the file is removed at the next start.
	_ = tempFile.Close()
	_ = os.Remove(tempFile.Name())
}

// checkSpace returns an error if the inbox cannot take the given numbers of further files and
// bytes. Of those bytes, unwritten are not on the disk yet.
func (f folder) checkSpace(files int, bytes, unwritten uint64) error {
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if info, err := e.Info(); err == nil && info.Mode().IsRegular() {
			files, bytes = files+1, bytes+uint64(info.Size())
		}
	}
	usable, err := f.disks.UsableSpace(f.dir)
	switch {
	case files > maxFiles:
		return fmt.Errorf("its inbox is full, with %d files", maxFiles)
	case bytes > f.quota:
		return fmt.Errorf("its inbox would exceed erra.quota, %s", text.Bytes(f.quota))
	case err == nil && unwritten > usable:
		return errors.New("its disk is too full")
	}
	return err
}

// publish moves a finished file into the inbox, and names it with the source's next index. It saves
// the index before it moves the file, so a power cut may skip an index but never repeats one.
func (f folder) publish(tempFile string, source netip.Addr) (name string, _ error) {
	used, err := loadIndexes(f.indexFile())
	if err != nil {
		return "", err
	}
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return "", err
	}
	prefix := source.String() + "_"
	last := used.lastIndex(source)
	for _, e := range entries {
		if rest, ok := strings.CutPrefix(e.Name(), prefix); ok {
			if index, err := strconv.ParseUint(rest, 10, 63); err == nil {
				last = max(last, index)
			}
		}
	}
	name = prefix + strconv.FormatUint(last+1, 10)
	path := filepath.Join(f.dir, name)
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return "", &fs.PathError{Op: "create", Path: path, Err: fs.ErrExist}
	}
	used.set(source, last+1)
	if err := used.save(f.indexFile()); err != nil {
		return "", err
	}
	if err := os.Rename(tempFile, path); err != nil {
		return "", err
	}
	return name, durable.Sync(f.dir)
}
