package usb

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const harmless = unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC

// The drivers that are tried, in order.
var drivers = []struct{ name, options string }{
	{"vfat", ""},
	{"exfat", ""},
	{"ext4", "noload"}, // even a read-only mount would replay the journal
	{"ext4", ""},       // ext2 has none, and may refuse the option
	{"ntfs3", ""},
	{"ntfs", ""},
}

// Mount shows the file system of a block device at dir, until unmount is called.
func Mount(device, dir string) (unmount func() error, _ error) {
	mounted, err := desktopMount(device)
	if err != nil {
		return nil, err
	}
	if mounted != "" {
		// The kernel cannot mount a file system read-only that is writable elsewhere.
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
		err := unix.Mount(device, dir, driver.name, harmless|unix.MS_SILENT, driver.options)
		// These two say that it is another kind, and that the kernel lacks this driver.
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
	if err := unix.Mount("", dir, "", unix.MS_BIND|unix.MS_REMOUNT|harmless, ""); err != nil {
		return errors.Join(fmt.Errorf("make the mount read-only: %w", err), unix.Unmount(dir, unix.MNT_DETACH))
	}
	return nil
}
