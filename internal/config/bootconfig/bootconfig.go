// Package bootconfig applies a configuration that someone has saved on the boot partition. It
// writes a report back to that partition, for a user who has only an SD card reader and Notepad.
// Apart from that it writes only under /run, so it works when every other disk is read-only.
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

// These files are written to the folder of the user's configuration file.
const (
	reportName   = "broadside-report.txt"
	lastGoodName = "broadside-last-good.txt"
)

// Locations lists the paths at which a configuration may be.
type Locations struct {
	// BootDirs lists the folders at which the boot partition may be mounted. The first one that
	// has a configuration is used.
	BootDirs []string
	// CopyPath is where the boot partition's file is copied to. The daemon reads the copy,
	// because the original may be readable only by root.
	CopyPath string
	// EtcPath is the file that is used when there is no copy.
	EtcPath string
	// Group is the name of the service's group.
	Group string
}

// System returns the locations on a real device.
func System() Locations {
	return Locations{BootDirs: []string{"/boot/firmware", "/boot"}, CopyPath: "/run/broadside-boot/broadside.toml", EtcPath: config.DefaultPath, Group: "broadside"}
}

// Path returns the path of the configuration that currently applies.
func (l Locations) Path() string {
	if exists(l.CopyPath) {
		return l.CopyPath
	}
	return l.EtcPath
}

// A Choice is the result of reading the boot partition: which file to use, if any, and what is
// wrong with the others.
type Choice struct {
	// Mistakes describes what is wrong with the files on the boot partition, or is nil.
	Mistakes error

	locations Locations
	dir       string     // the boot partition's folder, or empty if it has no file of ours
	name      string     // the name of the user's file, if one is usable
	file      *validFile // the user's file, or else the last good one, or nil
}

// Choose reads the boot partition and chooses a configuration. It does not apply it.
func (l Locations) Choose() *Choice {
	dir, names := l.find()
	c := &Choice{locations: l, dir: dir}
	if len(names) == 0 {
		return c
	}
	c.name, c.file, c.Mistakes = l.pick(dir, names)
	if c.file != nil {
		return c
	}
	// Fall back to the last good file. Try the copy first: it is the newer of the two if the
	// partition could not be written.
	for _, path := range []string{l.CopyPath, filepath.Join(dir, lastGoodName)} {
		if file, err := l.loadValid(path); err == nil {
			c.file = file
			break
		}
	}
	return c
}

// Path returns the path of the configuration that applies after Apply.
func (c *Choice) Path() string {
	if c.file != nil {
		return c.locations.CopyPath
	}
	return c.locations.EtcPath
}

// Apply copies the chosen file and its credential to where the daemon reads them. If no file
// was chosen, it removes the copies.
func (c *Choice) Apply() error {
	if c.file == nil {
		return errors.Join(removeIfExists(c.locations.CopyPath), c.copyCredential())
	}
	return errors.Join(writeIfChanged(c.locations.CopyPath, c.file.data), c.copyCredential())
}

// WriteReport writes the report and the last good configuration to the boot partition. A power
// cut during a write can damage FAT, so it writes a file only if the content has changed.
func (c *Choice) WriteReport() error {
	if c.dir == "" {
		return nil
	}
	err := c.writeReportFiles()
	if !errors.Is(err, syscall.EROFS) {
		return err
	}
	// A device that loses power whenever the car stops keeps the partition read-only, so make
	// it writable for a moment.
	if err := remount(c.dir, "rw"); err != nil {
		return fmt.Errorf("no report was written: %w", err)
	}
	return errors.Join(c.writeReportFiles(), remount(c.dir, "ro"))
}

// remount makes a file system read-only or writable. It runs mount(8), which keeps the other
// mount options.
func remount(dir, mode string) error {
	if out, err := exec.Command("mount", "-o", "remount,"+mode, dir).CombinedOutput(); err != nil {
		return fmt.Errorf("remount %s %s: %w: %s", dir, mode, err, bytes.TrimSpace(out))
	}
	return nil
}

func (c *Choice) writeReportFiles() (err error) {
	switch lastGood := filepath.Join(c.dir, lastGoodName); {
	case c.file != nil:
		err = writeIfChanged(lastGood, c.file.data)
	case c.Mistakes == nil:
		err = removeIfExists(lastGood)
	}
	return errors.Join(err, writeIfChanged(filepath.Join(c.dir, reportName), c.report()))
}

// writeIfChanged replaces a file, unless it already has this content.
func writeIfChanged(path string, data []byte) error {
	if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, data) {
		return nil
	}
	return durable.Replace(path, durable.Public, durable.Bytes(data))
}

// removeIfExists checks first that the file exists, because on a read-only disk, removing a
// missing file fails too.
func removeIfExists(path string) error {
	if !exists(path) {
		return nil
	}
	return os.Remove(path)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil || errors.Is(err, fs.ErrPermission)
}
