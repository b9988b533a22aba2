// Package bootconfig picks up a configuration that someone has saved on the boot
// partition, and answers there, for a reader who has only a card reader and
// Notepad. It needs no other disk to be writable.
package bootconfig

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"broadside/internal/base/durable"
	"broadside/internal/config"
)

// These lie beside the user's file.
const (
	reportName   = "broadside-report.txt"
	lastGoodName = "broadside-last-good.txt"
)

// Places says where a configuration may be.
type Places struct {
	Boot  []string // folders, of which the first with a configuration counts
	Copy  string   // of the boot partition's file, which only root may be able to read
	Etc   string   // counts when there is no copy
	Group string   // the service's
}

// System returns this machine's places.
func System() Places {
	return Places{Boot: []string{"/boot/firmware", "/boot"}, Copy: "/run/broadside-boot/broadside.toml", Etc: config.DefaultPath, Group: "broadside"}
}

// Path returns the file that is in force.
func (p Places) Path() string {
	if exists(p.Copy) {
		return p.Copy
	}
	return p.Etc
}

// A Choice is what the boot partition has to offer.
type Choice struct {
	// Mistakes is what is wrong with the files there, or nil.
	Mistakes error

	places Places
	dir    string
	name   string   // of the user's file, if one is usable
	file   *checked // that, or else the last good one, or nil
}

// Choose reads the boot partition, and changes nothing that is in force.
func (p Places) Choose() *Choice {
	dir, names := p.find()
	c := &Choice{places: p, dir: dir}
	if len(names) == 0 {
		return c
	}
	c.name, c.file, c.Mistakes = p.pick(dir, names)
	if c.file != nil {
		return c
	}
	// The copy is the later of the two if the partition could not be written.
	for _, path := range []string{p.Copy, filepath.Join(dir, lastGoodName)} {
		if file, err := p.check(path); err == nil {
			c.file = file
			break
		}
	}
	return c
}

// Path returns the file that is in force after Apply.
func (c *Choice) Path() string {
	if c.file != nil {
		return c.places.Copy
	}
	return c.places.Etc
}

// Apply puts the choice in force.
func (c *Choice) Apply() error {
	if c.file == nil {
		return errors.Join(remove(c.places.Copy), c.copyCredential())
	}
	return errors.Join(update(c.places.Copy, c.file.data), c.copyCredential())
}

// Record leaves the report and the last good file on the boot partition. FAT does
// not survive every power cut, so nothing is written unless it has changed.
func (c *Choice) Record() error {
	if c.dir == "" {
		return nil
	}
	err := c.record()
	if !errors.Is(err, syscall.EROFS) {
		return err
	}
	// A device that loses power at each stop keeps the partition read-only.
	if err := remount(c.dir, "rw"); err != nil {
		return fmt.Errorf("no report was written: %w", err)
	}
	return errors.Join(c.record(), remount(c.dir, "ro"))
}

// remount leaves it to mount(8) to keep the other options.
func remount(dir, mode string) error {
	if out, err := exec.Command("mount", "-o", "remount,"+mode, dir).CombinedOutput(); err != nil {
		return fmt.Errorf("remount %s %s: %w: %s", dir, mode, err, bytes.TrimSpace(out))
	}
	return nil
}

func (c *Choice) record() (err error) {
	switch lastGood := filepath.Join(c.dir, lastGoodName); {
	case c.file != nil:
		err = update(lastGood, c.file.data)
	case c.Mistakes == nil:
		err = remove(lastGood)
	}
	return errors.Join(err, update(filepath.Join(c.dir, reportName), c.report()))
}

func update(path string, data []byte) error {
	if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, data) {
		return nil
	}
	return durable.Replace(path, durable.Public, durable.Bytes(data))
}

// remove looks first, since a read-only disk refuses even what is not there.
func remove(path string) error {
	if !exists(path) {
		return nil
	}
	return os.Remove(path)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil || errors.Is(err, fs.ErrPermission)
}
