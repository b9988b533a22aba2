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
	maxFiles = 1000 // in the inbox
	// workDir, within the inbox, is the mode's own.
	workDir = ".erra"
)

// A folder is the inbox on disk. Users take files from it at any time, so nothing is
// remembered of what it holds.
type folder struct {
	dir   string
	quota uint64
	disks mode.Disks
}

// scratch holds the files that are on their way in or out.
func (f folder) scratch() string { return filepath.Join(f.dir, workDir, "unfinished") }

func (f folder) indexFile() string { return filepath.Join(f.dir, workDir, "indexes.json") }

// draft makes an empty file in the scratch folder.
func (f folder) draft() (*os.File, error) {
	if err := f.make(); err != nil {
		return nil, err
	}
	return durable.Create(filepath.Join(f.scratch(), rand.Text()), durable.Public)
}

func (f folder) make() error {
	changed, err := durable.Mkdir(f.dir, durable.Public)
	if err != nil {
		return err
	}
	within, err := durable.Mkdir(f.scratch(), durable.Private)
	return errors.Join(err, durable.Sync(append(changed, within...)...))
}

func discard(draft *os.File) {
	// What stays is removed at the next start.
	_ = draft.Close()
	_ = os.Remove(draft.Name())
}

// admit says why there is no room for so many more files and bytes, of which some are
// not yet on the disk.
func (f folder) admit(files int, bytes, unwritten uint64) error {
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if info, err := e.Info(); err == nil && info.Mode().IsRegular() {
			files, bytes = files+1, bytes+uint64(info.Size())
		}
	}
	room, err := f.disks.Room(f.dir)
	switch {
	case files > maxFiles:
		return fmt.Errorf("its inbox is full, with %d files", maxFiles)
	case bytes > f.quota:
		return fmt.Errorf("its inbox would exceed erra.quota, %s", text.Bytes(f.quota))
	case err == nil && unwritten > room:
		return errors.New("its disk is too full")
	}
	return err
}

// publish gives a draft the source's next index. It notes that first, so a power cut may
// skip an index but never repeats one.
func (f folder) publish(draft string, source netip.Addr) (name string, _ error) {
	used, err := loadIndexes(f.indexFile())
	if err != nil {
		return "", err
	}
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return "", err
	}
	prefix, last := source.String()+"_", used.of(source)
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
	if err := os.Rename(draft, path); err != nil {
		return "", err
	}
	return name, durable.Sync(f.dir)
}
