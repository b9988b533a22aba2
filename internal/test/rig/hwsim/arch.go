package hwsim

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"broadside/internal/test/rig/need"
)

// An Arch is a guest's architecture, by its Debian name.
type Arch string

// ARMHF is the one guest that the tests need: 32-bit ARM, as on a Raspberry Pi. It is
// emulated, and needs no KVM.
const ARMHF Arch = "armhf"

type machine struct {
	kernel  string // Debian's metapackage
	qemu    string
	args    string
	console string
	bus     string // the module that reaches the virtio console
	goEnv   []string
}

var machines = map[Arch]machine{
	ARMHF: {
		kernel:  "linux-image-armmp",
		qemu:    "qemu-system-arm",
		args:    "-M virt,highmem=off -cpu cortex-a7 -device virtio-serial-device",
		console: "ttyAMA0",
		bus:     "virtio_mmio",
		goEnv:   []string{"GOARCH=arm", "GOARM=6"},
	},
}

// machine stops the test unless the guest can be booted here.
func (a Arch) machine(t testing.TB) machine {
	t.Helper()
	need.NotShort(t, "boots a virtual machine")
	m, ok := machines[a]
	if !ok {
		t.Fatalf("no guest for architecture %q: use hwsim.ARMHF", a)
	}
	need.Tools(t, m.qemu, "apt-get", "apt-cache", "dpkg-deb", "depmod", "modprobe", "cpio")
	return m
}

// GoEnv returns the environment that makes Go build a static program for the
// guest. For ARMHF that is ARMv6, as the oldest Pi needs.
func (a Arch) GoEnv() []string {
	return slices.Concat([]string{"CGO_ENABLED=0", "GOOS=linux"}, machines[a].goEnv)
}

// TestBinary builds the calling package's own tests for the guest and returns
// the program's path, so that the part of a test that runs there can be Go too.
func (a Arch) TestBinary(t testing.TB, tags string) string {
	t.Helper()
	a.machine(t) // This avoids a build for a test that will be skipped.
	path := filepath.Join(t.TempDir(), "guest.test")
	cmd := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-ldflags=-s -w", "-tags="+tags, "-o", path, ".")
	cmd.Env = append(os.Environ(), a.GoEnv()...)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("build the tests for %s: %v\n%s", a, err, out)
	}
	return path
}
