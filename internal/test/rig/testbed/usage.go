package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// clockTick is the unit of /proc's times: USER_HZ is 100 on every architecture
// that Go runs Linux on.
const clockTick = 10 * time.Millisecond

// Usage is the memory and CPU time that a daemon has used since it started.
type Usage struct {
	RSS, PeakRSS int64         // bytes
	CPU          time.Duration // user and system, of all threads
}

// Usage reads the running daemon's figures from /proc.
func (d *Device) Usage() (Usage, error) {
	if !d.running() {
		return Usage{}, errNotRunning
	}
	return usageOf(d.daemon.Pid())
}

// ExactCPU is like Usage.CPU, but exact to the nanosecond. It leaves out threads that have ended.
func (d *Device) ExactCPU() (time.Duration, error) {
	if !d.running() {
		return 0, errNotRunning
	}
	return exactCPUOf(d.daemon.Pid())
}

func exactCPUOf(pid int) (sum time.Duration, _ error) {
	pattern := fmt.Sprintf("/proc/%d/task/*/schedstat", pid)
	threads, _ := filepath.Glob(pattern) // the pattern is valid
	for _, path := range threads {
		var cpu time.Duration
		text, _ := os.ReadFile(path) // the thread may have ended
		if _, err := fmt.Sscan(string(text), &cpu); err == nil {
			sum += cpu
		}
	}
	if sum == 0 {
		return 0, fmt.Errorf("testbed: no time in %s: the process has ended, or the kernel lacks CONFIG_SCHED_INFO", pattern)
	}
	return sum, nil
}

func usageOf(pid int) (u Usage, err error) {
	if u.PeakRSS, u.RSS, err = memoryOf(pid); err == nil {
		_, u.CPU, err = statOf(pid)
	}
	if err != nil {
		return Usage{}, fmt.Errorf("testbed: read /proc/%d: %w", pid, err)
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

// GroupUsage returns the CPU time of a process group, including that of members that have
// ended, and the memory of its largest running member.
func GroupUsage(group int) (u Usage, _ error) {
	entries, err := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, notProcess := strconv.Atoi(entry.Name())
		if notProcess != nil {
			continue
		}
		// A process may end at any moment, and one that has ended has no memory.
		if itsGroup, cpu, err := statOf(pid); err == nil && itsGroup == group {
			peak, now, _ := memoryOf(pid)
			u = Usage{RSS: max(u.RSS, now), PeakRSS: max(u.PeakRSS, peak), CPU: u.CPU + cpu}
		}
	}
	return u, err
}

// statOf returns a process's group and CPU time. The time includes the children that the
// process has waited for.
func statOf(pid int) (group int, cpu time.Duration, _ error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, 0, err
	}
	// The second field, the name in brackets, may hold spaces. The group is
	// the 5th, and the times are the 14th to 17th.
	fields := strings.Fields(string(text)[strings.LastIndexByte(string(text), ')')+1:])
	const first = 14 - 3
	if len(fields) < first+4 {
		return 0, 0, fmt.Errorf("too few fields in %q", text)
	}
	var t [4]int64
	_, err = fmt.Sscan(fields[5-3]+" "+strings.Join(fields[first:first+4], " "), &group, &t[0], &t[1], &t[2], &t[3])
	return group, time.Duration(t[0]+t[1]+t[2]+t[3]) * clockTick, err
}
