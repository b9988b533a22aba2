package e2e

import (
	"fmt"
	"os"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/hwsim"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// program32Bit returns a 32-bit build. It uses an emulator only as a last resort, because
// emulated system calls have the limits of the 64-bit kernel and not those of a 32-bit
// program.
func program32Bit(t *testing.T) testbed.Program {
	t.Helper()
	path := need.Binary(t, hwsim.ARMHF.GoEnv()...)
	for _, native := range []string{path, need.Binary(t, "GOARCH=386")} {
		if _, err := testbed.Program(native).Run(t.Context(), "version"); err == nil {
			return testbed.Program(native)
		}
	}
	need.Tools(t, "qemu-arm-static")
	must.NoError(t, os.WriteFile(path+".sh", []byte("#!/bin/sh\nexec qemu-arm-static \"${0%.sh}\" \"$@\"\n"), 0o755))
	return testbed.Program(path + ".sh")
}

// TestHugeFilesArriveOnA32BitBuild needs 14 GB of disk.
func TestHugeFilesArriveOnA32BitBuild(t *testing.T) {
	if os.Getenv("BROADSIDE_SOAK") == "" {
		t.Skip("not run: moves 6 GiB, and BROADSIDE_SOAK is not set")
	}
	program := program32Bit(t)
	for _, size := range []int64{1<<32 + 1, 1<<31 + 1} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			w := newWorld(t, air.Config{Devices: 2, Rate: air.Unshaped})
			w.ctx, w.program = t.Context(), program
			sender, receiver := w.device(0), w.device(1)
			want := w.publishLarge(size)
			must.NoError(t, sender.Import(w.ctx, w.maps))
			w.start(sender, receiver)
			must.NoError(t, w.air.AllInRange())
			s := w.await(receiver, "the file", func(s status.Status) bool { return s.Files.Complete == 1 })
			w.awaitFiles(receiver, want)
			if s.Files.Bytes != uint64(size) || s.Bytes.Received < uint64(size) {
				t.Errorf("the figures have wrapped: %+v, %+v", s.Files, s.Bytes)
			}
			w.stop(sender, receiver)
		})
	}
}
