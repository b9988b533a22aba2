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

// desktopFolder matches /media/USER/LABEL, where a desktop mounts a stick as soon as it is plugged
// in.
var desktopFolder = regexp.MustCompile(`^(/run)?/media/[^/]+/[^/]+$`)

// unescape reverses the escapes that the kernel uses in the table of mounts.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// desktopMount returns the folder where a desktop has mounted the device, or "" if none has. It
// fails with ErrInUse if anything else uses any partition of the same disk.
func desktopMount(device string) (dir string, _ error) {
	var stat unix.Stat_t
	if err := unix.Stat(device, &stat); err != nil {
		return "", err
	} else if stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return "", errors.New("it is not a disk; give a folder to `broadside import`")
	}
	rdev := uint64(stat.Rdev) //nolint:unconvert // Rdev has only 32 bits on MIPS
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

// diskOf returns the name of the whole disk for a device number, which may be that of a partition.
// It returns "" for a file system that has no device.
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

// requireIdle returns ErrInUse if the disk is used in a way that the table of mounts does not show:
// by swap, LVM, encryption, Btrfs, or the lower layer of an overlay. Each of these opens its
// partition exclusively.
func requireIdle(disk string) error {
	f, err := os.OpenFile("/dev/"+disk, os.O_RDONLY|os.O_EXCL, 0)
	if errors.Is(err, unix.EBUSY) {
		return ErrInUse
	} else if err != nil {
		return err
	}
	return f.Close()
}
