package board

import (
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// A Card is the path of a disk image with an MBR, whose first partition is FAT.
type Card string

// Partition returns where partition n, counted from 1, lies on the card, in bytes.
func (c Card) Partition(t testing.TB, n int) (offset, size int64) {
	t.Helper()
	f, err := os.Open(string(c))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	var entry [16]byte
	if _, err := f.ReadAt(entry[:], int64(446+len(entry)*(n-1))); err != nil {
		t.Fatal(err)
	}
	return 512 * int64(binary.LittleEndian.Uint32(entry[8:])), 512 * int64(binary.LittleEndian.Uint32(entry[12:]))
}

// Read returns a file of the boot partition.
func (c Card) Read(t testing.TB, name string) string {
	t.Helper()
	return c.mtool(t, "", "mtype", "::"+name)
}

// Write saves a file on the boot partition.
func (c Card) Write(t testing.TB, name, content string) {
	t.Helper()
	c.mtool(t, content, "mcopy", "-D", "o", "-", "::"+name)
}

func (c Card) mtool(t testing.TB, stdin, tool string, args ...string) string {
	t.Helper()
	offset, _ := c.Partition(t, 1)
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), tool, append([]string{"-i", fmt.Sprintf("%s@@%d", c, offset)}, args...)...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", tool, args, err, &stderr)
	}
	return string(out)
}

// piKernel copies the kernel into dir, and returns QEMU's arguments to start it.
func (c Card) piKernel(t testing.TB, dir string) []string {
	t.Helper()
	c.mtool(t, "", "mcopy", "::kernel8.img", "::initramfs8", dir)
	line, _, _ := strings.Cut(c.Read(t, "cmdline.txt"), "\n")
	return []string{"-kernel", filepath.Join(dir, "kernel8.img"), "-initrd", filepath.Join(dir, "initramfs8"), "-append", line}
}
