package usb

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// safeMountFlags make a mount read-only, and ignore its programs and device files.
const safeMountFlags = unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC

// drivers are the file system drivers to try, in order.
var drivers = []struct{ name, options string }{
	{"vfat", ""},
	{"exfat", ""},
	{"ext4", "noload"}, // without noload, even a read-only mount would replay the journal
	{"ext4", ""},       // ext2 has no journal, and may refuse noload
	{"ntfs3", ""},
	{"ntfs", ""},
}

// Mount mounts the file system of a block device read-only at dir, until unmount is called.
func Mount(device, dir string) (unmount func() error, _ error) {
	mounted, err := desktopMount(device)
	if err != nil {
		return nil, err
	}
	if mounted != "" {
		// The kernel cannot mount a file system read-only while it is mounted writable elsewhere,
		// so use a bind mount.
		err = bind(mounted, dir)
	} else {
		err = mountAny(device, dir)
	}
	if err != nil {
		return nil, err
	}
	return func() error { return os.NewSyscallError("umount", unix.Unmount(dir, unix.MNT_DETACH)) }, nil
}

func mountAny(device, dir string) error {
	for _, driver := range drivers {
		err := unix.Mount(device, dir, driver.name, safeMountFlags|unix.MS_SILENT, driver.options)
		// EINVAL means that the file system is of another type. ENODEV means that the kernel lacks
		// this driver.
		if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENODEV) {
			return os.NewSyscallError("mount", err)
		}
	}
	return errors.New("the kernel cannot read its file system; format it as FAT32, exFAT or ext4")
}

func bind(from, dir string) error {
	if err := unix.Mount(from, dir, "", unix.MS_BIND, ""); err != nil {
		return fmt.Errorf("mount %s again: %w", from, err)
	}
	if err := unix.Mount("", dir, "", unix.MS_BIND|unix.MS_REMOUNT|safeMountFlags, ""); err != nil {
		return errors.Join(fmt.Errorf("make the mount read-only: %w", err), unix.Unmount(dir, unix.MNT_DETACH))
	}
	return nil
}
