package fleet

import (
	"fmt"
	"os"
	"strings"
	"time"
)

// clockTick is the unit of /proc's times: USER_HZ is 100 on every architecture
// that Go runs Linux on.
const clockTick = 10 * time.Millisecond

// Usage is what a daemon has taken since it started.
type Usage struct {
	RSS, PeakRSS int64         // bytes
	CPU          time.Duration // user and system, of all threads
}

// Usage reads the running daemon's figures from /proc.
func (d *Device) Usage() (Usage, error) {
	if !d.Running() {
		return Usage{}, errNotRunning
	}
	return usageOf(d.daemon.Pid())
}

func usageOf(pid int) (u Usage, err error) {
	if u.PeakRSS, u.RSS, err = memoryOf(pid); err == nil {
		u.CPU, err = cpuOf(pid)
	}
	if err != nil {
		return Usage{}, fmt.Errorf("fleet: read /proc/%d: %w", pid, err)
	}
	return u, nil
}

func memoryOf(pid int) (peak, now int64, _ error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, 0, err
	}
	_, rest, _ := strings.Cut(string(text), "\nVmHWM:")
	_, err = fmt.Sscanf(rest, "%d kB\nVmRSS: %d kB", &peak, &now)
	return peak << 10, now << 10, err
}

func cpuOf(pid int) (time.Duration, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, err
	}
	// The second field, the name in brackets, may hold spaces. The times are
	// the 14th and 15th.
	fields := strings.Fields(string(text)[strings.LastIndexByte(string(text), ')')+1:])
	const first = 14 - 3
	if len(fields) < first+2 {
		return 0, fmt.Errorf("too few fields in %q", text)
	}
	var user, system int64
	_, err = fmt.Sscan(fields[first]+" "+fields[first+1], &user, &system)
	return time.Duration(user+system) * clockTick, err
}
