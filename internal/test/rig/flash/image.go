// Package flash emulates a memory card that can lose its power or fail. The kernel's own
// ext4 runs on a loop device, and every read, write and flush of that device comes here
// through FUSE. It needs root on Linux and the programs in Tools. Only tests may import it.
package flash

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
)

const (
	pageSize   = 4096
	sectorSize = 512
	// options are the mount options of the appliance image's data partition. With
	// noauto_da_alloc, ext4 does not make up for a sync that a program has left out.
	options = "loop,noatime,errors=remount-ro,noauto_da_alloc"
)

// Tools lists the programs that the rig runs.
func Tools() []string { return []string{"mkfs.ext4", "mount", "umount"} }

// An Image is all that a card holds.
type Image struct {
	size  int64
	pages map[int64][]byte // by page number; several images may use one page, so a page is never changed
}

// Format returns an empty ext4 of size bytes.
func Format(size int64) (Image, error) {
	dir, err := os.MkdirTemp("", "flash")
	if err != nil {
		return Image{}, err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // only a temporary folder
	path := filepath.Join(dir, "image")
	if err := run("mkfs.ext4", "-q", "-m0", "-b4096", "-N1024", "-Elazy_itable_init=0,lazy_journal_init=0", path, strconv.FormatInt(size/pageSize, 10)); err != nil {
		return Image{}, err
	}
	content, err := os.ReadFile(path)
	image, blank := Image{size, map[int64][]byte{}}, make([]byte, pageSize)
	for at := 0; at < len(content); at += pageSize {
		if page := content[at : at+pageSize]; !bytes.Equal(page, blank) {
			image.write(int64(at), page)
		}
	}
	return image, err
}

func (m Image) clone() Image { return Image{m.size, maps.Clone(m.pages)} }

// write stores data without copying it. The data must lie within one page.
func (m Image) write(offset int64, data []byte) {
	if len(data) < pageSize {
		page := make([]byte, pageSize)
		copy(page, m.pages[offset/pageSize])
		copy(page[offset%pageSize:], data)
		data = page
	}
	m.pages[offset/pageSize] = data
}

func (m Image) read(offset int64, into []byte) {
	clear(into)
	for done := 0; done < len(into); {
		at := offset + int64(done)
		if page := m.pages[at/pageSize]; page != nil {
			copy(into[done:], page[at%pageSize:])
		}
		done += int(pageSize - at%pageSize)
	}
}

// Mount mounts a copy of the image on a new folder, as a start after a power cut does. This
// process does not serve or log its requests, so it may mmap the files.
func (m Image) Mount(dir string) (eject func() error, err error) {
	f, err := os.CreateTemp("", "flash")
	if err != nil {
		return nil, err
	}
	err = f.Truncate(m.size)
	for _, n := range slices.Sorted(maps.Keys(m.pages)) {
		if err == nil {
			_, err = f.WriteAt(m.pages[n], n*pageSize)
		}
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = mount(f.Name(), dir)
	}
	return func() error { return unmount(dir) }, errors.Join(err, os.Remove(f.Name()))
}

func mount(file, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return run("mount", "-t", "ext4", "-o", options, file, dir)
}

// unmount is lazy, because the mount may look busy: a child process that another goroutine
// is starting holds, for a moment, every file that this process had open.
func unmount(dir string) error { return run("umount", "--lazy", dir) }

func run(name string, args ...string) error {
	if out, err := exec.CommandContext(context.Background(), name, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("flash: %s %q: %w\n%s", name, args, err, out)
	}
	return nil
}
