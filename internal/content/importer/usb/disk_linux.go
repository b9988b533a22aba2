package usb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// A desktop mounts a stick in /media/USER/LABEL as soon as it is plugged in.
var desktopFolder = regexp.MustCompile(`^(/run)?/media/[^/]+/[^/]+$`)

// The kernel's escapes in a table of mounts.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// desktopMount returns where a desktop has mounted the device, if one has. It
// fails with ErrInUse if anything else has any part of the same disk.
func desktopMount(device string) (dir string, _ error) {
	var stat unix.Stat_t
	if err := unix.Stat(device, &stat); err != nil {
		return "", err
	} else if stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return "", errors.New("it is not a disk; give a folder to `broadside import`")
	}
	rdev := uint64(stat.Rdev) //nolint:unconvert // it is narrower on MIPS
	number := fmt.Sprintf("%d:%d", unix.Major(rdev), unix.Minor(rdev))
	disk := diskOf(number)
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return "", err
	}
	onDesktop := false
	for _, m := range parseMounts(string(table)) {
		if diskOf(m.number) != disk {
			continue
		}
		if !desktopFolder.MatchString(m.dir) {
			return "", ErrInUse
		}
		onDesktop = true
		if m.number == number {
			dir = m.dir
		}
	}
	if onDesktop {
		return dir, nil
	}
	return "", requireIdle(disk)
}

// A mount is a line of /proc/self/mountinfo.
type mount struct{ number, dir string }

func parseMounts(table string) (mounts []mount) {
	for line := range strings.Lines(table) {
		if fields := strings.Split(line, " "); len(fields) > 5 {
			mounts = append(mounts, mount{number: fields[2], dir: unescape.Replace(fields[4])})
		}
	}
	return mounts
}

// diskOf returns the name of the whole disk that a device is, or is a partition of.
// It is empty for a file system that has no device.
func diskOf(number string) string {
	dir, err := filepath.EvalSymlinks("/sys/dev/block/" + number)
	if err != nil {
		return ""
	}
	if _, err := os.Stat(dir + "/partition"); err == nil {
		dir = filepath.Dir(dir)
	}
	return filepath.Base(dir)
}

// requireIdle finds the uses that the table of mounts hides: swap, LVM, encryption,
// Btrfs, and the lower layer of an overlay. Each holds its partition exclusively.
func requireIdle(disk string) error {
	f, err := os.OpenFile("/dev/"+disk, os.O_RDONLY|os.O_EXCL, 0)
	if errors.Is(err, unix.EBUSY) {
		return ErrInUse
	} else if err != nil {
		return err
	}
	return f.Close()
}
