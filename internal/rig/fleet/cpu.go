package fleet

import (
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// ExactCPU is Usage.CPU to the nanosecond, less that of threads that have ended.
func (d *Device) ExactCPU() (sum time.Duration, _ error) {
	if !d.Running() {
		return 0, errNotRunning
	}
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", d.daemon.Pid()))
	for _, path := range threads {
		var cpu time.Duration
		text, _ := os.ReadFile(path) // the thread may have ended
		if _, err := fmt.Sscan(string(text), &cpu); err == nil {
			sum += cpu
		}
	}
	return sum, err
}
