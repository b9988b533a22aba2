package poll

import (
	"os/exec"
	"strings"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
)

func TestWhichChangesAreNewRoutes(t *testing.T) {
	d := airtest.New(t, air.Config{Devices: 1, Rate: air.Unshaped}).Device(0)
	var known map[string]bool
	for _, step := range []struct {
		command string
		gains   bool
	}{
		{"link add eth0 up type veth peer name cable", true}, // the first listing, in which every route is new
		{"address add 198.51.100.2/24 dev eth0", true},
		{"link set cable up", true},
		{"address replace 198.51.100.2/24 dev eth0 valid_lft 900 preferred_lft 900", false},
		{"route add default via 198.51.100.1", true},
		{"link set cable down", false},
		{"link set cable up", true},
		{"route add blackhole 203.0.113.0/24", false},
	} {
		err := d.Do(func() error {
			cmd := exec.Command("ip", "-batch", "-")
			// Showing the link makes the kernel notice a change of carrier at once.
			cmd.Stdin = strings.NewReader(step.command + "\nlink show dev eth0\n")
			if err := cmd.Run(); err != nil {
				return err
			}
			now, err := usableRoutes()
			must.Equal(t, step.command, hasNew(now, known), step.gains)
			known = now
			return err
		})
		if err != nil {
			t.Fatal(step.command, err)
		}
	}
}
