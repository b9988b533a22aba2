package testbed

import (
	"bytes"
	"os"
	"runtime"
	"runtime/debug"
	"syscall"
	"testing"
	"time"
)

func TestPeakOutlastsFreedMemory(t *testing.T) {
	const size = 64 << 20
	runtime.KeepAlive(bytes.Repeat([]byte{1}, size))
	debug.FreeOSMemory()
	u, err := usageOf(os.Getpid())
	if err != nil || u.PeakRSS < size || u.RSS <= 0 || u.RSS > u.PeakRSS-size/2 {
		t.Errorf("after using and freeing %d bytes: %+v, %v", size, u, err)
	}
}

func TestCPUAgreesWithGetrusage(t *testing.T) {
	spent := func() time.Duration {
		var r syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &r); err != nil {
			t.Fatal(err)
		}
		return time.Duration(r.Utime.Nano() + r.Stime.Nano())
	}
	before := spent()
	for before < 10*clockTick {
		before = spent()
	}
	u, err := usageOf(os.Getpid())
	// Each of the two times is rounded down to a tick.
	if after := spent(); err != nil || u.CPU < before-2*clockTick || u.CPU > after {
		t.Errorf("got %v, %v; want %v to %v", u.CPU, err, before, after)
	}
}

func TestExactCPUOfNoProcessIsAnError(t *testing.T) {
	if cpu, err := exactCPUOf(0); err == nil {
		t.Errorf("got %v, which would pass for a measurement", cpu)
	}
}
