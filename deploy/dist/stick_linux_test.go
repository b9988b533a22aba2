package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

const (
	partitionBytes = 4 << 20
	sectorBytes    = 512
)

// newDisk attaches a disk image as a loop device. The image has one ext4 partition with a copy
// of each folder. With only one folder, it has no partition table.
func newDisk(t *testing.T, folders ...string) (device, image string) {
	t.Helper()
	need.Tools(t, "mkfs.ext4", "losetup", "partx")
	image = filepath.Join(tempDir(t), "disk")
	content := make([]byte, (len(folders)+1)*partitionBytes)
	first := 0
	if len(folders) > 1 {
		first = 1
		copy(content[510:], "\x55\xaa")
		for i := range folders {
			entry := content[446+16*i:]
			entry[4] = 0x83
			binary.LittleEndian.PutUint32(entry[8:], uint32((i+1)*partitionBytes/sectorBytes))
			binary.LittleEndian.PutUint32(entry[12:], partitionBytes/sectorBytes)
		}
	}
	must.NoError(t, os.WriteFile(image, content, 0o600))
	for i, dir := range folders {
		mustRun(t, exec.Command("mkfs.ext4", "-qF", "-d", dir, "-E", fmt.Sprint("nodiscard,offset=", (first+i)*partitionBytes), image, strconv.Itoa(partitionBytes>>10)+"k"))
	}
	device = mustRun(t, exec.Command("losetup", "--find", "--show", "--partscan", image))
	t.Cleanup(func() { mustRun(t, exec.Command("losetup", "--detach", device)) })
	if len(folders) > 1 {
		mustRun(t, exec.Command("partx", "--update", device))
	}
	return device, image
}

// stickMachine returns a machine with a running daemon, and a folder to copy onto a USB stick.
// The folder holds a repository that only another user may read.
func stickMachine(t *testing.T) (m *machine, p publisher, top string) {
	t.Helper()
	m = installedMachine(t)
	p = m.publish()
	top = tempDir(t)
	m.write(etcFile, m.config(p))
	m.start()
	m.run(`cp -r "$1" "$2/my maps"; chmod -R go= "$2"; chown -R 1234 "$2"`, p.maps.Repo, top)
	return m, p, top
}

func TestStickIsImportedAndNotWritten(t *testing.T) {
	m, p, top := stickMachine(t)
	device, image := newDisk(t, top)
	before := m.run(`sha256sum "$1"`, image)
	wantPhrases(t, m.run(`broadside service import "$1"`, device), "my maps", "1 installed")
	m.run(storeHolds, p.files)
	m.mustFail(`findmnt "$1"`, device)
	if m.run(`sync "$2"; sha256sum "$1"`, image, device) != before {
		t.Error("the stick was written to")
	}

	m.run(`dd if=/dev/zero of="$1" bs=4096 count=1 conv=fsync`, device)
	wantPhrases(t, m.mustFail(`broadside service import "$1"`, device), "format it as")
}

func TestSystemDiskIsLeftAlone(t *testing.T) {
	m, p, top := stickMachine(t)
	device, _ := newDisk(t, tempDir(t), top)
	const importSecond = `broadside service import "$1"p2`
	wantPhrases(t, m.run(`broadside service import "$1"p1`, device), "has no repository")

	m.run(`mkdir /boot/firmware; mount "$1"p1 /boot/firmware`, device)
	wantPhrases(t, m.run(importSecond, device), "left alone")
	// Make the disk in use but absent from every mount table, as it is under an overlay root.
	wantPhrases(t, m.run(`cd /boot/firmware; umount --lazy /boot/firmware; `+importSecond, device), "left alone")
	m.mustFail(`test -e /var/lib/broadside/files/maps/roads.txt`)

	m.run(`mkdir -p "$2"; mount "$1"p2 "$2"`, device, "/media/pi/MY STICK")
	wantPhrases(t, m.run(importSecond, device), "1 installed")
	m.run(storeHolds+`; touch "/media/pi/MY STICK/still-writable"`, p.files)
}
