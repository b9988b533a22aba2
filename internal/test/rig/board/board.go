// Package board is a small computer in QEMU that starts from a card, with
// Ethernet, a USB port and a watchdog. A test reaches it as an administrator
// would, by SSH, so nothing of the test need be in the image. Its network leads
// nowhere but to one port on the host's loopback. Only tests may import it.
package board

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/test/rig/need"
)

// A Board is what to start.
type Board struct {
	// Arch is amd64, arm64 or armhf.
	Arch string
	Card Card
	// Stick, if set, is the image of a USB stick that is there from the start.
	Stick string
	// UEFI starts an amd64 board from that firmware, and not from a BIOS.
	UEFI bool
	// PiFirmware passes over the boot loader and does as a Raspberry Pi does: it
	// starts the card's kernel8.img and initramfs8 with its cmdline.txt.
	PiFirmware bool
}

// FastKernelArgs holds the kernel arguments that make an emulated machine faster. With random
// addresses, QEMU translates the same libraries again for each process.
const FastKernelArgs = "norandmaps mitigations=off"

var models = map[string]struct{ qemu, args, firmware string }{
	"amd64": {"qemu-system-x86_64", "-M pc", ""},
	"arm64": {"qemu-system-aarch64", "-M virt -cpu cortex-a53", "/usr/lib/u-boot/qemu_arm64/u-boot.bin"},
	"armhf": {"qemu-system-arm", "-M virt,highmem=off -cpu cortex-a7", "/usr/lib/u-boot/qemu_arm/u-boot.bin"},
}

// The memory is a Pi Zero 2's. A restart ends QEMU, so that a test notices one.
// The watchdog takes no action, because to it a busy host looks like a hang.
const hardware = "-m 512 -nodefaults -display none -qmp stdio -no-reboot -device qemu-xhci" +
	" -device i6300esb -action watchdog=none" +
	" -device virtio-rng-pci -device virtio-blk-pci,drive=card,bootindex=1 -device virtio-net-pci,netdev=lan,romfile=" +
	" -netdev user,id=lan,restrict=on,hostfwd=tcp:127.0.0.1:0-:22"

// command returns QEMU's command line. It may put files into dir.
func (b Board) command(t testing.TB, dir string) []string {
	t.Helper()
	model, ok := models[b.Arch]
	if !ok {
		t.Fatalf("no board for architecture %q: use amd64, arm64 or armhf", b.Arch)
	}
	need.Tools(t, model.qemu)
	args := strings.Fields(model.qemu + " " + model.args + " " + hardware)
	args = append(args, "-serial", "file:"+filepath.Join(dir, "console"), "-drive", drive("card", string(b.Card)))
	if b.Stick != "" {
		args = append(args, "-drive", drive("stick", b.Stick), "-device", "usb-storage,drive=stick")
	}
	if b.UEFI {
		model.firmware = "/usr/share/ovmf/OVMF.fd"
	}
	if b.PiFirmware {
		return append(args, b.Card.piKernel(t, dir)...)
	}
	if model.firmware == "" {
		return args
	}
	if _, err := os.Stat(model.firmware); err != nil {
		t.Fatalf("%v: install Debian's u-boot-qemu and ovmf", err)
	}
	return append(args, "-bios", model.firmware)
}

func drive(id, path string) string {
	return fmt.Sprintf("if=none,id=%s,format=raw,cache=unsafe,file=%s", id, strings.ReplaceAll(path, ",", ",,"))
}
