package tool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"

	"broadside/internal/test/rig/air"
)

// tuneNetwork gives a device the IP settings that suit short, lossy contacts best. They
// apply only in its namespace.
func tuneNetwork(d, other *air.Device) error {
	// Without a fixed neighbour, a contact would begin with up to a second of ARP.
	ip := exec.Command("ip", "-batch", "-")
	ip.Stdin = strings.NewReader(fmt.Sprintf(
		"neighbour replace %s lladdr %s dev %s nud permanent\nroute add %[1]s dev %[3]s congctl bbr rto_min 5ms initcwnd 100 initrwnd 100\n",
		other.Addr(), other.MAC(), air.Interface))
	return d.Do(func() error {
		if out, err := ip.CombinedOutput(); err != nil {
			return fmt.Errorf("tune TCP, which needs the kernel's tcp_bbr: %w: %s", err, out)
		}
		for name, value := range map[string]string{
			"tcp_rto_max_ms":            "1000", // the least allowed
			"tcp_syn_linear_timeouts":   "100",
			"tcp_thin_linear_timeouts":  "1",
			"tcp_slow_start_after_idle": "0",
			"tcp_no_metrics_save":       "1",
			"tcp_retries2":              "100",
		} {
			// Older kernels lack the first two.
			if err := os.WriteFile("/proc/sys/net/ipv4/"+name, []byte(value), 0o600); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		return nil
	})
}
